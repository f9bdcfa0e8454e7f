//! The OTLP sink, against a receiver on the official definitions.

use std::fs::File;

use crosswitness_lab::Process;
use crosswitness_toolchain::{python_tools, workspace};

use super::*;

fn records(request: &Value) -> impl Iterator<Item = &Value> {
    request["request"]["resourceLogs"][0]["scopeLogs"][0]["logRecords"]
        .as_array()
        .into_iter()
        .flatten()
}

fn body(record: &Value) -> String {
    format!("{}\n", record["body"]["stringValue"].as_str().unwrap())
}

#[test]
fn records_are_official_otlp_and_only_what_may_be_retried_is() {
    let store = Store::sqlite().unwrap();
    let (host, seen) = (store.enroll("acme", "one", None).unwrap(), store.path().join("seen"));
    let mut receiver = Command::new(python_tools().join("bin/python"));
    receiver
        .arg(workspace().join("tests/otlp_receiver.py"))
        .args(["503", "429", "200", "400", "partial"]);
    let _receiver = Process::spawn(
        receiver
            .stdout(File::create(&seen).unwrap())
            .stderr(File::create(store.path().join("log")).unwrap()),
    )
    .unwrap();
    let requests = || {
        fs::read_to_string(&seen)
            .unwrap()
            .lines()
            .flat_map(serde_json::from_str)
            .collect::<Vec<Value>>()
    };
    let port = wait_for("its port", 60, || Ok(requests().into_iter().next())).unwrap();

    let trace = "traceparent = '00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01'";
    fs::write(host.folder.join("headers"), "Authorization: Bearer wrong").unwrap();
    let sink = format!(
        "[[sink]]\ntype = 'otlp'\nurl = 'http://127.0.0.1:{port}'\nheaders_file = 'headers'\nmax_class = 'S3'\n"
    );
    let agent = host.start(&format!("{sink}{VM}{trace}")).unwrap();
    agent.wait_for_log("401 Unauthorized").unwrap();
    fs::write(
        host.folder.join("headers"),
        "\u{feff}# ours\r\n\r\nAuthorization: Bearer open-sesame\r\n",
    )
    .unwrap();
    let losses = agent.wait(2, "loss").unwrap().list("loss", "cause detail");
    assert_eq!(
        losses,
        [
            "refused the receiver answers 400 Bad Request",
            "refused the receiver rejects some: too old"
        ]
    );
    agent.stop().unwrap();

    let all = requests().split_off(1);
    assert!(all.iter().all(|seen| seen["allKnown"] == true
        && seen["path"] == "/v1/logs"
        && seen["contentType"] == "application/x-protobuf"));
    let throttled = all.iter().position(|seen| seen["answer"] == "429").unwrap();
    assert!(
        all[throttled + 1]["at"].as_f64().unwrap() >= all[throttled]["at"].as_f64().unwrap() + 2.0
    );
    // Each line was settled by exactly one answer.
    let settled = || {
        all.iter()
            .filter(|seen| ["200", "400", "partial"].iter().any(|answer| seen["answer"] == *answer))
            .flat_map(records)
    };
    assert_eq!(
        settled().map(body).collect::<String>(),
        fs::read_to_string(host.folder.join("events.jsonl")).unwrap()
    );

    let of = |kind: &str| {
        settled()
            .find(|record| record["eventName"] == format!("dev.crosswitness.v1.{kind}"))
            .unwrap()
    };
    let has = |attributes: &Value, key: &str, value: Value| {
        attributes.as_array().unwrap().contains(&json!({"key": key, "value": value}))
    };
    assert_eq!(
        json!([of("loss")["severityNumber"], of("vm")["severityText"], of("vm")["traceId"]]),
        json!(["SEVERITY_NUMBER_WARN", "INFO", "CvdlGRbNQ92ESOshHIAxnA=="])
    );
    assert!(
        has(&of("vm")["attributes"], "crosswitness.vm", json!({"stringValue": "a"}))
            && of("vm")["timeUnixNano"].is_string()
    );
    assert!(has(&of("agent")["attributes"], "crosswitness.seq", json!({"intValue": "1"})));
    assert!(has(
        &all[0]["request"]["resourceLogs"][0]["resource"]["attributes"],
        "host.name",
        json!({"stringValue": "one"})
    ));
}
