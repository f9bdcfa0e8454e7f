//! Metrics, alerts and the dashboard under Prometheus's own tools, and the agent's own log.

use std::{
    fs::{self, File},
    net::TcpStream,
};

use crosswitness_lab::{
    Process, agent::succeed, channel::frame, command, get, program, steady_port, wait_for,
};
use crosswitness_toolchain::workspace;
use serde_json::{Value, json};

use super::*;

#[test]
fn each_alert_fires_where_it_should_and_nowhere_else() {
    let folder = workspace().join("deploy/monitoring");
    succeed(command("promtool check rules alerts.yaml").current_dir(&folder)).unwrap();
    succeed(command("promtool test rules alerts.test.yaml").current_dir(&folder)).unwrap();
    let count = |file: &str, word: &str| {
        fs::read_to_string(folder.join(file)).unwrap().matches(word).count()
    };
    assert_eq!(count("alerts.yaml", "- alert:"), count("alerts.test.yaml", "- alertname:"));
}

#[test]
fn a_real_prometheus_scrapes_every_series_that_the_dashboard_and_the_alerts_use() {
    let folder = TempDir::new().unwrap();
    Agent::configure(folder.path(), &format!("[kubernetes]\nnode = 'n'\n{VM}")).unwrap();
    let agent =
        Agent::spawn(folder.path(), &[("KUBECONFIG", "/nonexistent")]).unwrap().ready().unwrap();
    let said =
        json!({"guest_comm": "CHOSEN", "proto": "tcp", "dst_addr": "127.7.7.7", "dst_port": 80});
    dial(&folder)
        .send(&[frame("net.connect_attempted", said), frame("chosen", json!({}))].concat())
        .unwrap();
    agent.wait(1, "verdict").unwrap();
    let text = agent.get("/metrics").unwrap().1;
    assert!(!text.to_lowercase().contains("chosen") && !text.contains("127.7"));
    fs::write(folder.path().join("metrics"), &text).unwrap();
    succeed(
        command("promtool check metrics").stdin(File::open(folder.path().join("metrics")).unwrap()),
    )
    .unwrap();

    let (deploy, address) =
        (workspace().join("deploy/monitoring"), format!("127.0.0.1:{}", steady_port().unwrap()));
    let job = json!({"job_name": "crosswitness", "static_configs": [{"targets": [agent.address]}]});
    let settings = json!({"global": {"scrape_interval": "1s"}, "rule_files": [deploy.join("alerts.yaml")], "scrape_configs": [job]});
    fs::write(folder.path().join("prometheus.yml"), settings.to_string()).unwrap();
    let mut server = command(&format!(
        "prometheus --config.file=prometheus.yml --storage.tsdb.path=data --web.listen-address={address}"
    ));
    let _server = Process::spawn(
        server.current_dir(&folder).stderr(File::create(folder.path().join("log")).unwrap()),
    )
    .unwrap();
    let answer = |query: &str| {
        let encoded: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let first = || {
            let reply: Value = serde_json::from_str(
                &get(&address, &format!("/api/v1/query?query={encoded}")).ok()?.1,
            )
            .ok()?;
            reply["data"]["result"][0]["value"][1].as_str().map(String::from)
        };
        wait_for(query, 90, || Ok(first())).unwrap()
    };
    assert_eq!(answer(r#"crosswitness_verdicts_total{reason="not_observable"}"#), "1");

    let dashboard: Value =
        serde_json::from_slice(&fs::read(deploy.join("dashboard.json")).unwrap()).unwrap();
    for target in dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap())
    {
        let query = target["expr"].as_str().unwrap().replace("$instance", ".*");
        answer(&query.replace("$__rate_interval", "1m").replace("$__range", "1h"));
    }
    let alerts = fs::read_to_string(deploy.join("alerts.yaml")).unwrap();
    let words = alerts.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("crosswitness_")).for_each(|name| drop(answer(name)));
}

#[test]
fn a_stuck_sink_shows_as_lag_and_idle_clients_do_not_shut_a_probe_out() {
    let folder = TempDir::new().unwrap();
    let pipe = folder.path().join("pipe");
    succeed(command("mkfifo").arg(&pipe)).unwrap();
    let agent = Agent::start(folder.path(), "[[sink]]\ntype = 'file'\npath = 'pipe'").unwrap();
    let _idle: Vec<_> = (0..200).map(|_| TcpStream::connect(&agent.address).unwrap()).collect();
    let series = ["events", "seconds"].map(|unit| format!("sink_lag_{unit}{{sink={pipe:?}}}"));
    series.iter().for_each(|series| agent.wait_for_metric(series, |lag| lag >= Some(1.0)).unwrap());
    let _reader = File::open(&pipe).unwrap();
    series.iter().for_each(|series| agent.wait_for_metric(series, |lag| lag == Some(0.0)).unwrap());
}

#[test]
fn the_agents_log_is_json_in_a_file_and_text_on_a_terminal() {
    let (folder, agent) = start("");
    agent.stop().unwrap();
    let log = fs::read_to_string(folder.path().join("agent.log")).unwrap();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        lines
            .iter()
            .any(|line| line["level"] == "INFO" && line["message"] == "vm build-17: attached")
    );

    let run = format!(
        "echo $$ >pid; exec {} run --config agent.toml",
        program("crosswitness").unwrap().display()
    );
    let mut terminal = command("script --quiet --flush terminal --command");
    terminal.arg(run).current_dir(&folder).env("SHELL", "/bin/sh");
    let _terminal = Process::spawn(
        terminal.stdin(std::process::Stdio::piped()).stdout(std::process::Stdio::null()),
    )
    .unwrap();
    let shown = || {
        fs::read_to_string(folder.path().join("terminal"))
            .ok()
            .filter(|text| text.contains("attached"))
    };
    let text = wait_for("the terminal", 60, || Ok(shown()));
    succeed(command("sh -c").arg("kill $(cat pid)").current_dir(&folder)).unwrap();
    assert!(text.unwrap().contains("INFO\u{1b}[0m vm build-17: attached"));
}
