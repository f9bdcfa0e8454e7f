//! Finding VMs. Each VMM is a stand-in with the real arguments, files and sockets, and a real TAP.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    os::unix::{
        fs::{MetadataExt, chown, symlink},
        net::UnixStream,
    },
};

use crosswitness_lab::{
    channel::connect_frame,
    packets::syn,
    standin::{Cgroup, StandIn},
};
use serde_json::{Value, json};

use super::*;

pub(crate) struct Site {
    pub(crate) agent: Agent,
    pub(crate) netns: Netns,
    pub(crate) folder: TempDir,
}

impl Site {
    /// Only VMs whose id starts with `lab-`, or that have none, are taken up.
    pub(crate) fn new(tables: &str) -> Self {
        Self::in_folder(TempDir::new().unwrap(), tables)
    }

    pub(crate) fn in_folder(folder: TempDir, tables: &str) -> Self {
        let discovery = "[discovery]\nids = ['lab-*', 'firecracker-*', 'cloud-hypervisor-*']\n[[rule]]\nids = ['lab-*']\nexpect = ['net']\n";
        let agent =
            Agent::start(folder.path(), &format!("{}{discovery}{tables}", join_table())).unwrap();
        Self { agent, netns: Netns::new().unwrap(), folder }
    }

    pub(crate) fn start(&self, line: &str, orders: &str, cgroup: Option<&Cgroup>) -> StandIn {
        let mut vmm = StandIn::start(line, self.folder.path(), &self.netns, cgroup).unwrap();
        vmm.order(orders).unwrap();
        vmm
    }

    pub(crate) fn write(&self, name: &str, json: Value) {
        let path = self.folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, json.to_string()).unwrap();
    }

    pub(crate) fn path(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }

    /// Has the VMM carry one declared connection and one that is not, and exit.
    fn is_judged(
        &self,
        mut vmm: StandIn,
        id: &str,
        tap: &str,
        socket: &str,
        second: &str,
    ) -> Event {
        let event = attached(&self.agent, id);
        self.netns.run(&format!("ip link set {tap} up")).unwrap();
        vmm.order(&format!(
            "dial {socket}_9001 {}",
            hex::encode(connect_frame("tcp", 1, "198.51.100.1", 1))
        ))
        .unwrap();
        [1, 2].into_iter().for_each(|port| vmm.send(&syn(port, "198.51.100.1", port)).unwrap());
        drop(vmm);
        let ours = |event: &&Event| event.text("host/cellId") == id;
        let events = self
            .agent
            .wait_until("its summary", |events| events.of("summary").any(|event| ours(&event)))
            .unwrap();
        let verdicts = events
            .of("verdict")
            .filter(ours)
            .map(|verdict| verdict.fields("verdict reason connection/dstPort"));
        assert_same(verdicts, &["corroborated 1", &format!("{second} 2")]);
        assert_eq!(events.of("summary").find(ours).unwrap().text("reason"), "vm_exited");
        event
    }
}

const ABOUT: &str = "vm/vmm vm/flavor vm/taps vm/vsockUds vm/cid vm/podUid";

#[test]
fn firecracker_is_found_plain_jailed_configured_through_its_api_and_restored() {
    let site = Site::new("");
    let config = json!({"boot-source": {"initrd_path": null}, "metrics": null, "mmds-config": null,
        "network-interfaces": [{"iface_id": "eth0", "host_dev_name": "tap0"}], "vsock": {"guest_cid": 3, "uds_path": "./v.sock"}});
    site.write("vm.json", config);
    let vmm = site.start(
        "firecracker --id lab-plain --no-api --config-file vm.json",
        "tap tap0\nlisten ./v.sock",
        None,
    );
    let event = site.is_judged(vmm, "lab-plain", "tap0", "v.sock", "undeclared");
    assert_eq!(event.fields(ABOUT), format!(r#"firecracker ["tap0"] {}"#, site.path("v.sock")));
    assert!(!site.folder.path().join("v.sock_9001").exists());

    // The process comes first, and its devices when its API is told of them.
    let mut vmm = site.start(
        "firecracker-v1.16.0-x86_64 --api-sock api.sock",
        "api api.sock /vm/config live.json",
        None,
    );
    let id = format!("firecracker-{}", vmm.pid());
    let bare = vm_event(&site.agent, &id, |_| true);
    assert!(witness(&bare, "tap") == "the VM has no TAP" && bare.number("unobserved/ms") > 0);
    site.write(
        "live.json",
        json!({"vsock": {"guest_cid": 3, "uds_path": site.path("api-v.sock")}}),
    );
    vmm.order(&format!("listen {}\nlisten other.sock\ntap tap1", site.path("api-v.sock"))).unwrap();
    site.is_judged(vmm, &id, "tap1", "api-v.sock", "unverifiable not_expected");

    // After a restore there is no file, and here the API has nothing to say either.
    let vmm = site.start(
        "firecracker --id lab-restored --api-sock r.sock",
        "api r.sock /vm/config none\nlisten r-v.sock\ntap tap2",
        None,
    );
    site.is_judged(vmm, "lab-restored", "tap2", "r-v.sock", "undeclared");

    // The jail is deeper than a socket's address is long, and its user has planted a link out.
    let jail = format!("{}/root", "j".repeat(120));
    site.write(&format!("{jail}/vm.json"), json!({"vsock": {"uds_path": "/run/v.sock"}}));
    let inside = site.folder.path().join(&jail).join(site.path("out").trim_start_matches('/'));
    [&inside, &site.folder.path().join("out")]
        .into_iter()
        .for_each(|folder| fs::create_dir_all(folder).unwrap());
    symlink(site.path("out"), site.path(&format!("{jail}/run"))).unwrap();
    chown(&inside, Some(4242), None).unwrap();
    let orders = format!("tap tap3\njail {jail} 4242\nlisten /run/v.sock");
    let vmm = site.start(
        "/firecracker --id lab-jailed --start-time-us 1 --no-api --config-file /vm.json",
        &orders,
        None,
    );
    attached(&site.agent, "lab-jailed");
    assert_eq!(fs::metadata(inside.join("v.sock_9001")).unwrap().uid(), 4242);
    assert_eq!(fs::read_dir(site.path("out")).unwrap().count(), 0);
    let event = site.is_judged(vmm, "lab-jailed", "tap3", "/run/v.sock", "undeclared");
    assert_eq!(event.fields(ABOUT), r#"firecracker jailed ["tap3"] /run/v.sock"#);
    stop(site.agent);
}

#[test]
fn cloud_hypervisor_is_found_from_its_arguments_and_under_kata_from_its_api() {
    let site = Site::new("");
    let line = "cloud-hypervisor --net tap=tap0,mac=12:34:56:78:90:ab vhost_user=true,socket=/x --vsock cid=3,socket=ch.sock --cpus boot=1";
    let vmm = site.start(line, "tap tap0\nlisten ch.sock", None);
    let id = format!("cloud-hypervisor-{}", vmm.pid());
    let event = site.is_judged(vmm, &id, "tap0", "ch.sock", "unverifiable not_expected");
    assert_eq!(witness(&event, "nic"), "not observable: vhost-user");

    let sandbox = site.path("run/vc/vm/lab-kata");
    site.write("run/vc/vm/lab-kata/info", json!({"config": {"vsock": {"cid": 3, "socket": format!("{sandbox}/clh.sock")}}, "state": "Running"}));
    let orders = format!(
        "api {sandbox}/clh-api.sock /api/v1/vm.info {sandbox}/info\nlisten {sandbox}/clh.sock\ntap tap0_kata"
    );
    let vmm = site.start(
        &format!("/opt/kata/bin/cloud-hypervisor --api-socket {sandbox}/clh-api.sock"),
        &orders,
        None,
    );
    let event =
        site.is_judged(vmm, "lab-kata", "tap0_kata", &format!("{sandbox}/clh.sock"), "undeclared");
    assert_eq!(
        event.fields(ABOUT),
        format!(r#"cloud-hypervisor kata ["tap0_kata"] {sandbox}/clh.sock"#)
    );
    stop(site.agent);
}

#[test]
fn qemu_is_found_plain_and_under_libvirt_kubevirt_and_kata() {
    let site = Site::new("");
    let uid = "0f3a1c2e-1111-4222-8333-a44455566677";
    let scope = Cgroup::new("machine-qemu.scope/libvirt/emulator").unwrap();
    let pod =
        Cgroup::new(&format!("kubepods-pod{}.slice/compute.scope", uid.replace('-', "_"))).unwrap();
    let secret = |root: &str| {
        format!(r#"-object {{"qom-type":"secret","file":"{root}/libvirt/qemu/master-key.aes"}}"#)
    };
    let vsock = |cid: u32| {
        format!(r#"-device {{"driver":"vhost-vsock-pci","guest-cid":{cid},"vhostfd":"30"}}"#)
    };
    let cases = [
        ("lab-plain", "qemu-system-x86_64 -name lab-plain -netdev tap,id=n -device vhost-vsock-pci,guest-cid=41".into(), None),
        ("lab-virt", format!("qemu-kvm -name guest=lab-virt,debug-threads=on -nodefaults {} {}", secret("/var/lib"), vsock(42)), Some(&scope)),
        ("lab-ns_vm", format!("/usr/libexec/qemu-kvm -name guest=lab-ns_vm -nodefaults {}", secret("/var/run/kubevirt-private")), Some(&pod)),
        ("lab-box", "qemu-system-x86_64 -name sandbox-lab-box -netdev user,id=u -device vhost-vsock-pci,disable-modern=false,guest-cid=44".into(), None),
    ];
    let _probe = site.start(
        "qemu-system-x86_64 -name lab-probe -S -machine none,accel=kvm:tcg",
        "tap tap9",
        None,
    );
    let mut found = Vec::new();
    for (index, (id, line, cgroup)) in cases.into_iter().enumerate() {
        let vmm = site.start(&line, &format!("tap tap{index}"), cgroup);
        found.push((vm_event(&site.agent, id, |event| witness(event, "tap") == tap_hook()), vmm));
    }
    let about: Vec<String> = found.iter().map(|(event, _)| event.fields(ABOUT)).collect();
    let kubevirt = format!(r#"qemu kubevirt ["tap2"] {uid}"#);
    assert_eq!(
        about,
        [
            r#"qemu ["tap0"] 41"#,
            r#"qemu libvirt ["tap1"] 42"#,
            &kubevirt,
            r#"qemu kata ["tap3"] 44"#
        ]
    );
    assert!(
        witness(&found[0].0, "cgroup").starts_with("the VMM ")
            && witness(&found[0].0, "channel").contains("host_wide is false")
    );
    assert!(
        found[1].0.text("vm/cgroup").ends_with("/machine-qemu.scope")
            && witness(&found[1].0, "cgroup") == "sock_addr"
    );
    assert_eq!(witness(&found[3].0, "nic"), "not observable: user");
    assert!(!stop(site.agent).list("vm", "host/cellId").contains(&"lab-probe".into()));
}

#[test]
fn a_macvtap_is_found_and_its_directions_are_the_other_way_round() {
    let site = Site::new("");
    site.netns
        .run("ip link add lower type veth peer name far\nip link set lower up\nip link set far up")
        .unwrap();
    site.netns.run("ip link add link lower name mvt type macvtap\nip link set mvt addrgenmode none\nip link set mvt up").unwrap();
    let read = site
        .netns
        .command("sh -c")
        .arg("cd /sys/class/net/mvt; echo $(cat ifindex) $(cat macvtap/*/dev | tr : ' ')")
        .output()
        .unwrap();
    let (index, numbers) = str::from_utf8(&read.stdout).unwrap().split_once(' ').unwrap();
    assert!(
        crosswitness_lab::command(&format!(
            "mknod {} c {numbers}",
            site.path(&format!("tap{index}"))
        ))
        .status()
        .unwrap()
        .success()
    );
    let vmm = site.start(
        "firecracker --id lab-mvt --no-api",
        &format!("macvtap tap{index}\nlisten v.sock"),
        None,
    );
    assert_eq!(
        site.is_judged(vmm, "lab-mvt", "mvt", "v.sock", "undeclared").text("vm/taps"),
        r#"["mvt"]"#
    );
    stop(site.agent);
}

#[test]
fn an_entry_adds_to_and_overrides_what_is_found_and_a_clone_gets_an_id_of_its_own() {
    let site =
        Site::new("[[vm]]\nid = 'lab-a'\nrun_id = 'mine'\nspec_hash = 'sha256:1'\nexpect = []");
    let vmm = site.start("firecracker --id lab-a --no-api", "tap tap0\nlisten a.sock", None);
    attached(&site.agent, "lab-a");
    let clone = site.start("firecracker --id lab-a --no-api", "tap tap1\nlisten b.sock", None);
    let id = format!("lab-a-{}", clone.pid());
    site.is_judged(clone, &id, "tap1", "b.sock", "undeclared");
    let event = site.is_judged(vmm, "lab-a", "tap0", "a.sock", "unverifiable not_expected");
    assert_eq!(event.fields("host/runId host/specSignatureHash"), "mine sha256:1");
    stop(site.agent);
}

#[test]
fn an_orchestrator_registers_a_vm_before_it_boots() {
    let vm = Vm::new();
    let agent = Agent::start(vm.folder.path(), join_table()).unwrap();
    let socket = vm.folder.path().join("state/control.sock");
    assert_eq!(fs::metadata(&socket).unwrap().mode() & 0o777, 0o600);
    let ask = |request: Value| {
        let (stream, mut reply) = (UnixStream::connect(&socket).unwrap(), String::new());
        writeln!(&stream, "{request}").unwrap();
        BufReader::new(stream).read_line(&mut reply).unwrap();
        let reply: Value = serde_json::from_str(&reply).unwrap();
        reply["error"].as_str().unwrap_or("ok").to_owned()
    };
    let entry = |id: &str| json!({"register": {"id": id, "netns": vm.netns.path(), "taps": ["tap0"], "vsock_uds": vm.folder.path().join("a.sock"), "expect": ["net"]}});
    assert_eq!(ask(entry("a")), "ok");
    // No waiting: the reply says that we listen and are attached.
    vm.dial().declare("tcp", 1, "198.51.100.1", 1).unwrap();
    vm.send(syn(1, "198.51.100.1", 1));
    assert!(ask(entry("b")).contains("vm a has one of its TAPs"));
    assert!(ask(json!({"register": {"id": "c", "tap": 1}})).contains("unknown field `tap`"));
    assert!(ask(json!({"register": {"id": "c", "vsock_uds": "v"}})).contains("must be absolute"));
    stop(agent);

    let agent = Agent::spawn(vm.folder.path(), &[]).unwrap().ready().unwrap();
    assert_eq!(
        [ask(json!({"unregister": "a"})), ask(json!({"unregister": "b"}))],
        ["ok", "vm b is not registered"]
    );
    assert!(!vm.folder.path().join("a.sock_9001").exists());
    let events = stop(agent);
    assert_eq!(events.verdicts(), ["corroborated tcp 198.51.100.1 1"]);
    assert!(events.list("summary", "reason").contains(&"unregistered".into()));
}
