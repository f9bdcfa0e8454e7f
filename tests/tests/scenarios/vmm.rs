//! The cgroup witness, as far as it needs no host-wide hook.

use crosswitness_lab::{agent::cli, standin::Cgroup};

use super::{discovery::Site, *};

#[test]
fn a_vmm_that_dials_out_is_a_finding_unless_that_is_allowed() {
    let site = Site::new("[vmm]\nallow_connect = ['127.0.0.2:53']");
    let cgroup = Cgroup::new("").unwrap();
    let mut vmm = site.start("firecracker --id lab-a --no-api", "tap tap0", Some(&cgroup));
    let mut neighbour = site.start("firecracker --id lab-b --no-api", "tap tap1", None);
    let event = vm_event(&site.agent, "lab-a", |event| witness(event, "cgroup") == "sock_addr");
    assert_eq!(witness(&event, "exec"), "witness.host_wide is false");
    neighbour.order("connect 127.0.0.1:9").unwrap();
    vmm.order("connect 127.0.0.1:1\nconnect [::1]:2\nudp 127.0.0.1:3\nudp 127.0.0.1:3\nudp [::1]:4\nudp 127.0.0.2:53").unwrap();
    let events = stop(site.agent);
    let fields =
        "host/cellId action connection/proto connection/dstAddr connection/dstPort finding";
    let expected = [
        "lab-a connect tcp 127.0.0.1 1 true",
        "lab-a connect tcp ::1 2 true",
        "lab-a send udp 127.0.0.1 3 true",
        "lab-a send udp ::1 4 true",
        "lab-a send udp 127.0.0.2 53 false",
    ];
    assert_eq!(events.list("vmm", fields), expected);
    assert!(events.of("vmm").all(|event| event.number("process/pid") == u64::from(vmm.pid())));
    let compared = cli(site.folder.path(), "compare events.jsonl").unwrap();
    assert!(
        compared.status.code() == Some(1)
            && str::from_utf8(&compared.stdout).unwrap().contains("connect tcp [::1]:2")
    );
}

#[test]
fn a_cgroup_that_a_second_vmm_joins_is_credited_to_neither() {
    let (site, cgroup) = (Site::new(""), Cgroup::new("").unwrap());
    let _first = site.start("firecracker --id lab-a --no-api", "tap tap0", Some(&cgroup));
    vm_event(&site.agent, "lab-a", |event| witness(event, "cgroup") == "sock_addr");
    let mut second = site.start("firecracker --id lab-b --no-api", "tap tap1", Some(&cgroup));
    for id in ["lab-a", "lab-b"] {
        vm_event(&site.agent, id, |event| witness(event, "cgroup").contains("shares"));
    }
    second.order("connect 127.0.0.1:1").unwrap();
    assert_eq!(stop(site.agent).of("vmm").count(), 0);
}
