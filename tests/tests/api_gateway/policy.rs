//! Allowlist drafts.

use super::*;

#[test]
fn a_draft_allows_nothing_until_it_is_approved_and_reloaded_and_its_history_is_kept() {
    let (folder, agent) =
        start(&format!("[gateway]\napprovals = 'drafts'\n{VM}expect = ['net']\nproxy_port = 8080"));
    let channel = Channel::dial(&folder.path().join("a")).unwrap();
    // It is a name for loopback, so even once it is approved nothing is dialled.
    for (comm, target) in [
        ("curl", "localhost:1"),
        ("curl", "localhost:1"),
        ("\u{1b}[2Jsh", "other.example:443"),
        ("curl", "127.0.0.1:1"),
    ] {
        declare(&channel, comm, Some(target));
        assert_eq!(fetch(&folder, target), "403");
    }
    fetch(&folder, "unsaid.example");
    agent.wait(5, "verdict").unwrap();
    let policy = |arguments: &str| run(&folder, &format!("policy {arguments} --config agent.toml"));
    let entries = |arguments: &str| {
        policy(&format!("{arguments} --json"))
            .1
            .lines()
            .flat_map(serde_json::from_str)
            .collect::<Vec<Value>>()
    };
    let suggested = entries("suggest");
    let shown: Vec<_> = suggested
        .iter()
        .map(|entry| {
            json!([entry["vm"], entry["target"], entry["program"], entry["seen"]["denied"]])
        })
        .collect();
    assert_eq!(
        shown,
        [
            json!(["a", "localhost:1", "curl", 2]),
            json!(["a", "other.example:443", "\\u{1b}[2Jsh", 1])
        ]
    );
    assert!(entries("suggest").is_empty() && !policy("list").1.contains('\u{1b}'));

    let decision = || {
        let before = agent.events().unwrap().of("gateway").count();
        fetch(&folder, "localhost:1");
        agent
            .wait(before + 2, "gateway")
            .unwrap()
            .list("gateway", "decision")
            .into_iter()
            .rfind(|decision| !decision.is_empty())
            .unwrap()
    };
    let becomes = |wanted: &str| {
        drop(wait_for(wanted, 60, || Ok((decision() == wanted).then_some(0))).unwrap().to_string())
    };
    let [first, second] =
        [0, 1].map(|index| suggested[index]["id"].as_str().unwrap()[..12].to_owned());
    assert!(agent.reload().unwrap() && decision() == "denied");
    assert_eq!(policy(&format!("approve {first} ffffffff")).0, 2);
    assert_eq!(
        [format!("approve {first} --reason needed"), format!("reject {second}")]
            .map(|order| policy(&order).0),
        [0, 0]
    );
    assert_eq!(decision(), "denied");
    assert!(agent.reload().unwrap());
    becomes("guarded");
    policy(&format!("reject {first}"));
    assert!(agent.reload().unwrap());
    becomes("denied");
    let history: Vec<Value> =
        entries("history").iter().map(|step| step["standing"].clone()).collect();
    assert_eq!(
        json!(history),
        json!(["suggested", "suggested", "approved", "rejected", "rejected"])
    );
    assert!(entries("suggest").is_empty() && policy("history").1.contains("needed"));
    stop(agent);
    edit(&folder.path().join("events.jsonl"), "other.example", "evil.example");
    let (status, text) = policy("suggest --keys state/verify-keys.json events.jsonl");
    assert!(status == 2 && text.contains("nothing is drafted"), "{text}");
}
