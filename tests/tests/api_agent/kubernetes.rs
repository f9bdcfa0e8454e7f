//! The pod watch, against a stand-in for the API server.

use std::fs;

use crosswitness_lab::{Process, agent::check_schema, command, steady_port, wait_for};
use crosswitness_toolchain::workspace;
use serde_json::{Value, json};

use super::*;

#[test]
fn events_gain_their_pods_names_and_go_on_while_the_api_is_away() {
    let (folder, port) = (TempDir::new().unwrap(), steady_port().unwrap());
    let file = |name: &str| folder.path().join(name);
    let set_pods = |pods: Value| {
        fs::write(file("new"), pods.to_string()).unwrap();
        fs::rename(file("new"), file("pods.json")).unwrap();
    };
    let serve = || {
        let mut api = command("/usr/bin/python3");
        Process::spawn(
            api.arg(workspace().join("tests/kube_api.py")).arg(folder.path()).arg(port.to_string()),
        )
        .unwrap()
    };
    let pod = |uid: &str| json!({"uid": uid, "name": format!("pod-{uid}"), "namespace": "ci"});
    let mut launcher = pod("a");
    launcher["ownerReferences"] = json!([{"apiVersion": "kubevirt.io/v1", "kind": "VirtualMachineInstance", "name": "fedora", "uid": "v"}]);
    set_pods(json!([launcher]));
    let api = serve();
    wait_for("the API", 60, || {
        Ok(fs::metadata(file("kubeconfig")).ok().filter(|file| file.len() != 0))
    })
    .unwrap();
    let others = ["b", "c"].map(|id| format!("[[vm]]\nid = '{id}'\npod_uid = '{id}'\n")).concat();
    Agent::configure(folder.path(), &format!("{others}{VM}pod_uid = 'a'")).unwrap();
    let kubeconfig = file("kubeconfig");
    let variables =
        [("KUBECONFIG", kubeconfig.to_str().unwrap()), ("CROSSWITNESS_KUBERNETES_NODE", "node-1")];
    let agent = Agent::spawn(folder.path(), &variables).unwrap().ready().unwrap();
    let names = "kubernetes/namespace kubernetes/pod kubernetes/kubevirtVm";
    let named = |expected: &str| {
        agent
            .wait_until(expected, |events| events.list("vm", names).contains(&expected.into()))
            .unwrap()
    };
    named("ci pod-a fedora");
    set_pods(json!([pod("b")]));
    named("ci pod-b");

    drop(api);
    agent.wait_for_metric("kubernetes_watch_up", |up| up == Some(0.0)).unwrap();
    dial(&folder).declare("tcp", 1, "127.0.0.1", 80).unwrap();
    assert_eq!(agent.wait(1, "verdict").unwrap().list("verdict", names), ["ci pod-a fedora"]);
    assert_eq!(agent.get("/readyz").unwrap().0, 200);
    set_pods(json!([pod("c")]));
    let _api = serve();
    named("ci pod-c");
    agent.wait_for_metric("kubernetes_watch_up", |up| up == Some(1.0)).unwrap();

    assert_eq!(agent.stop().unwrap().list("agent", "node")[0], "node-1");
    check_schema(&file("events.jsonl")).unwrap();
    says(&folder, "compare events.jsonl", 0, "pod ci/pod-a");
    for request in fs::read_to_string(file("requests")).unwrap().lines() {
        let wanted =
            ["/api/v1/pods?", "fieldSelector=spec.nodeName%3Dnode-1", "as=PartialObjectMetadata"];
        assert!(wanted.iter().all(|part| request.contains(part)), "{request}");
    }
}
