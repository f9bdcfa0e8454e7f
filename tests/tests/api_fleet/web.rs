//! The web view, in a real Chromium.

use crosswitness_lab::browser::Browser;
use rustix::process::Signal;

use super::*;

const HOSTILE: &str = "<img src=x onerror=alert(1)>\u{202e}";

#[track_caller]
fn shows(browser: &mut Browser, selector: &str, words: &str) -> String {
    let mut text = String::new();
    let found = wait_for(words, 60, || {
        text = browser
            .evaluate(&format!("document.querySelector({selector:?})?.textContent ?? ''"))?
            .as_str()
            .unwrap()
            .into();
        Ok(text.contains(words).then_some(()))
    });
    assert!(found.is_ok(), "{selector} lacks {words}: {text}");
    text
}

fn click(browser: &mut Browser, selector: &str) {
    browser.evaluate(&format!("document.querySelector({selector:?}).click()")).unwrap();
}

fn sign_in(browser: &mut Browser, token: &str) {
    shows(browser, "h1", "Sign in");
    browser.call("Input.insertText", json!({"text": token})).unwrap();
    click(browser, "form button");
}

#[test]
fn it_leads_from_the_fleet_to_a_vm_to_a_findings_proof_through_every_state() {
    let store = Store::sqlite().unwrap();
    let mut collector = store.serve("").unwrap();
    let browser = &mut Browser::visit(&collector.url).unwrap();
    sign_in(browser, "wrong é");
    shows(browser, "[role=alert]", "not accepted");
    sign_in(browser, &collector.token);
    for (section, words) in [
        ("#findings", "Nothing has been found"),
        ("#vms", "No VM has been reported"),
        ("#hosts", "No host is enrolled"),
    ] {
        shows(browser, section, words);
    }

    let (host, mut author) = author(&store, "acme", "one");
    (0..60).for_each(|_| _ = author.connect("a/b #1", Verdict::Corroborated, "curl"));
    send(
        &collector,
        &host,
        &author
            .connect("a/b #1", Verdict::Contradicted, HOSTILE)
            .connect("honest", Verdict::Corroborated, "")
            .batch(),
    );
    browser.call("Page.reload", json!({})).unwrap();
    shows(browser, "#hosts", "in order");
    shows(browser, "#vms", "honest");
    click(browser, "#vms [type=checkbox]");
    assert!(!shows(browser, "#vms", "a/b #1").contains("honest"));

    let signal =
        |collector: &Collector, signal| collector.process.as_ref().unwrap().signal(signal).unwrap();
    signal(&collector, Signal::STOP);
    click(browser, "#vms a");
    shows(browser, "h1", "VM a/b #1");
    shows(browser, "[role=status]", "Loading");
    collector.kill();
    shows(browser, "[role=alert]", "does not answer");
    collector.start().unwrap();
    click(browser, "[role=alert] button");
    shows(browser, "dl", "1 contradicted, 60 corroborated");
    shows(browser, "#timeline", "Show more");
    click(browser, "#timeline button");
    wait_for("the rest", 60, || {
        Ok((browser.evaluate("document.querySelectorAll('#timeline circle').length")? == 61)
            .then_some(()))
    })
    .unwrap();

    shows(browser, "#findings", "contradicted");
    click(browser, "#findings a");
    let declared = shows(browser, "#declared", "198.51.100.2");
    assert!(
        declared.contains("<img src=x onerror=alert(1)>\\u{202e}")
            && !declared.contains('\u{202e}')
    );
    shows(browser, "#witnessed", "tcp 198.51.100.1:443");
    shows(
        browser,
        "#proof summary",
        &format!("Signed by {}", author.signing().signer.unwrap().kid()),
    );
    assert_eq!(browser.evaluate("document.images.length").unwrap(), 0);

    browser.evaluate("location.hash = '#/finding/999'").unwrap();
    shows(browser, "[role=alert]", "no such thing");
    browser.evaluate("location.hash = '#/vm/%'").unwrap();
    shows(browser, "h1", "No such page");
    click(browser, "#leave");
    shows(browser, "h1", "Sign in");
    for notice in &browser.notices {
        let url = notice["params"]["request"]["url"].as_str().unwrap_or(&collector.url);
        assert!(
            (url.starts_with(&collector.url) || url == "data:,") && !url.contains("cwr_"),
            "{url}"
        );
        assert!(
            notice["params"]["entry"]["source"]
                .as_str()
                .is_none_or(|source| source != "security" && source != "javascript"),
            "{notice}"
        );
    }
}
