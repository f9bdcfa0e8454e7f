//! What hosts have to answer for.

use crosswitness_evidence::seal::Head;

use super::*;

#[test]
fn a_gap_and_a_silence_are_findings_until_they_are_made_good() {
    on_both(|store| {
        let (host, mut author) = author(store, "acme", "one");
        let collector = store.serve("--patience 1s").unwrap();
        let [first, held, third] =
            [(); 3].map(|()| author.connect("a", Verdict::Corroborated, "").batch());
        send(&collector, &host, &(first + &third));
        collector
            .wait_for_items("/v1/findings?standing=true", "kind node", &["quiet one", "gap one"])
            .unwrap();
        collector
            .wait_for_items("/v1/findings?kind=gap", "detail", &["seq 7 to 11 never came"])
            .unwrap();
        says(verify(&host, &export(&collector, ""), "--allow-open"), 1, "removed");
        send(&collector, &host, &held);
        let resolved = || {
            Ok((collector
                .items("/v1/findings")?
                .iter()
                .filter(|found| found["resolved"].is_string())
                .count()
                == 2)
                .then_some(()))
        };
        wait_for("both to be resolved", 60, resolved).unwrap();
        says(verify(&host, &export(&collector, ""), "--allow-open"), 0, "");
    });
}

#[test]
fn a_host_that_goes_back_and_writes_another_history_has_both_kept_against_it() {
    on_both(|store| {
        let (host, mut author) = author(store, "acme", "one");
        let collector = store.serve("").unwrap();
        let (shared, mut twin) = (author.batch(), author.twin());
        let first = author.connect("a", Verdict::Undeclared, "").batch();
        send(&collector, &host, &(shared.clone() + &first));
        // Events are timed to the millisecond.
        std::thread::sleep(std::time::Duration::from_millis(2));
        let second =
            [(); 2].map(|()| twin.connect("a", Verdict::Corroborated, "").batch()).concat();
        [&second, &second, &first]
            .into_iter()
            .for_each(|lines| drop(send(&collector, &host, lines)));
        collector
            .wait_for_items("/v1/findings", "kind", &["rollback", "fork", "undeclared"])
            .unwrap();

        let fork = get(
            &collector,
            &format!(
                "/v1/findings/{}",
                get(&collector, "/v1/findings?kind=fork")["items"][0]["id"]
            ),
        );
        assert_eq!(fork["contradicts"][0]["line"], first.lines().last().unwrap());
        assert!(
            second.contains(fork["event"]["line"].as_str().unwrap())
                && fork["event"]["verified"] == true
        );
        for (branch, lines) in [first, second].iter().enumerate() {
            let history =
                export(&collector, &format!("stream={}&branch={branch}", author.head().stream));
            assert_eq!(history, shared.clone() + lines);
            says(verify(&host, &history, "--allow-open"), 0, "");
        }
        says(verify(&host, &export(&collector, ""), "--allow-open"), 1, "a second history");
    });
}

#[test]
fn a_log_that_is_replaced_without_being_closed_is_a_rollback() {
    let store = Store::sqlite().unwrap();
    let collector = store.serve("--patience 1s").unwrap();
    for (node, cause) in [("clean", Cause::Final), ("wiped", Cause::Periodic)] {
        let (host, mut author) = author(&store, "acme", node);
        send(&collector, &host, &author.close(cause));
        std::thread::sleep(std::time::Duration::from_millis(2));
        send(&collector, &host, &Author::at(Head::new_stream(), author.signing()).batch());
    }
    collector.wait_for_items("/v1/findings?kind=rollback", "node", &["wiped"]).unwrap();
}
