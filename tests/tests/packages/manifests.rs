//! The Kubernetes manifests, and a container made as a kubelet would make it from them.

use crosswitness_toolchain::python_tools;
use serde_json::json;

use super::*;

/// What the downward API would say.
const FIELDS: [(&str, &str); 2] = [("spec.nodeName", "node-1"), ("status.hostIP", "127.0.0.1")];
const CAPABILITIES: &str = "CHOWN DAC_OVERRIDE DAC_READ_SEARCH FOWNER FSETID KILL SETGID SETUID SETPCAP LINUX_IMMUTABLE \
    NET_BIND_SERVICE NET_BROADCAST NET_ADMIN NET_RAW IPC_LOCK IPC_OWNER SYS_MODULE SYS_RAWIO SYS_CHROOT SYS_PTRACE SYS_PACCT \
    SYS_ADMIN SYS_BOOT SYS_NICE SYS_RESOURCE SYS_TIME SYS_TTY_CONFIG MKNOD LEASE AUDIT_WRITE AUDIT_CONTROL SETFCAP \
    MAC_OVERRIDE MAC_ADMIN SYSLOG WAKE_ALARM BLOCK_SUSPEND AUDIT_READ PERFMON BPF CHECKPOINT_RESTORE";

fn kustomize(name: &str) -> String {
    succeed(command("kubectl kustomize").arg(workspace().join("deploy").join(name))).unwrap()
}

fn objects(name: &str) -> Vec<Value> {
    kustomize(name).split("\n---\n").map(|text| yaml_serde::from_str(text).unwrap()).collect()
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn of_kind<'a>(objects: &'a [Value], kind: &str) -> &'a Value {
    objects.iter().find(|object| object["kind"] == kind).unwrap()
}

#[test]
fn the_manifests_build_fit_the_kubernetes_schemas_and_name_each_other() {
    let folder = TempDir::new().unwrap();
    let valid = |yaml: &str, version: &str| {
        fs::write(folder.path().join("all.yaml"), yaml).unwrap();
        let mut validate = Command::new(python_tools().join("bin/kubernetes-validate"));
        succeed(validate.args(["--strict", "-k", version, "all.yaml"]).current_dir(&folder))
    };
    let yaml = kustomize("kubernetes");
    for version in ["1.28", "1.37"] {
        assert_eq!(valid(&yaml, version).unwrap().matches("passed for resource").count(), 6);
    }
    assert_eq!(
        valid(&kustomize("collector"), "1.28").unwrap().matches("passed for resource").count(),
        4
    );
    assert!(valid(&yaml.replace("hostPID", "hostPid"), "1.37").is_err());

    let (all, monitoring) = (objects("kubernetes"), objects("monitoring"));
    let template = &of_kind(&all, "DaemonSet")["spec"]["template"];
    let (container, monitor) =
        (&template["spec"]["containers"][0], &of_kind(&monitoring, "PodMonitor")["spec"]);
    assert_eq!(container["image"], format!("crosswitness:{VERSION}"));
    assert_eq!(monitor["selector"]["matchLabels"], template["metadata"]["labels"]);
    assert_eq!(monitor["podMetricsEndpoints"][0]["port"], container["ports"][0]["name"]);
    assert_eq!(
        of_kind(&all, "ClusterRoleBinding")["subjects"][0]["name"],
        template["spec"]["serviceAccountName"]
    );
}

/// Unpacks the image with umoci, whose configuration is then given what the DaemonSet asks for.
/// The bundle is for `/bundle` in the guest.
pub(crate) fn make_bundle(bundle: &Path) {
    let layout = TempDir::new().unwrap();
    let archive = made(&format!("package/crosswitness-{VERSION}-oci.tar"));
    succeed(command("tar --extract --file").arg(archive).current_dir(&layout)).unwrap();
    let all = objects("kubernetes");
    let pod = &of_kind(&all, "DaemonSet")["spec"]["template"]["spec"];
    let container = &pod["containers"][0];
    succeed(
        command(&format!("umoci unpack --image .:{}", text(&container["image"])))
            .arg(bundle)
            .current_dir(&layout),
    )
    .unwrap();
    let collector = &objects("collector");
    let program = &of_kind(collector, "Deployment")["spec"]["template"]["spec"]["containers"][0];
    let help = succeed(
        command("chroot --userspec=65532:65532")
            .arg(bundle.join("rootfs"))
            .args(list(&program["command"]).map(text))
            .arg("--help"),
    )
    .unwrap();
    assert!(
        program["image"] == container["image"]
            && list(&program["env"]).all(|variable| help.contains(text(&variable["name"])))
    );
    let mut spec: Value =
        serde_json::from_slice(&fs::read(bundle.join("config.json")).unwrap()).unwrap();

    let recipe = fs::read_to_string(workspace().join("deploy/Containerfile")).unwrap();
    let [entrypoint, usual] = [0, 1].map(|index| spec["process"]["args"][index].clone());
    assert!(
        recipe.ends_with(&format!("ENTRYPOINT [{entrypoint}]\nCMD [{usual}]\n"))
            && made("package/image-root").is_dir()
    );
    let process = &mut spec["process"];
    process["args"] = [&entrypoint].into_iter().chain(list(&container["args"])).cloned().collect();
    process["terminal"] = false.into();
    process["user"] = json!({"uid": container["securityContext"]["runAsUser"], "gid": 0});
    process["env"] = list(&process["env"])
        .cloned()
        .chain(variables(container).into_iter().map(Value::from))
        .collect();
    spec["root"]["readonly"] = container["securityContext"]["readOnlyRootFilesystem"].clone();

    let shared = [
        ("pid", "hostPID"),
        ("network", "hostNetwork"),
        ("uts", "hostNetwork"),
        ("ipc", "hostIPC"),
        ("mount", ""),
        ("cgroup", ""),
    ];
    let own = shared
        .into_iter()
        .filter(|(_, key)| pod[key] != true)
        .map(|(kind, _)| json!({"type": kind}));
    let limit: u64 = text(&container["resources"]["limits"]["memory"])
        .strip_suffix("Gi")
        .unwrap()
        .parse()
        .unwrap();
    spec["linux"]["namespaces"] = own.collect();
    spec["linux"]["resources"] = json!({"memory": {"limit": limit << 30}});
    spec["linux"]["rootfsPropagation"] = "rshared".into();
    spec["hostname"] = "".into();
    let mut mounts: Vec<Value> = list(&spec["mounts"]).cloned().collect();
    if container["securityContext"]["privileged"] == true {
        let all: Value =
            CAPABILITIES.split_whitespace().map(|name| format!("CAP_{name}")).collect();
        spec["process"]["capabilities"] =
            json!({"bounding": all, "effective": all, "permitted": all});
        (spec["linux"]["maskedPaths"], spec["linux"]["readonlyPaths"]) = (json!([]), json!([]));
        for mount in &mut mounts {
            mount["options"] =
                list(&mount["options"]).filter(|option| *option != "ro").cloned().collect();
        }
    }
    for mount in list(&container["volumeMounts"]) {
        let volume = list(&pod["volumes"]).find(|volume| volume["name"] == mount["name"]).unwrap();
        let propagation = match text(&mount["mountPropagation"]) {
            "Bidirectional" => "rshared",
            "HostToContainer" => "rslave",
            _ => "rprivate",
        };
        let options = ["rbind", propagation, if mount["readOnly"] == true { "ro" } else { "rw" }];
        mounts.retain(|other| other["destination"] != mount["mountPath"]);
        mounts.push(json!({"destination": mount["mountPath"], "type": "bind", "source": source(volume, &all, bundle), "options": options}));
    }
    spec["mounts"] = mounts.into();
    fs::write(bundle.join("config.json"), spec.to_string()).unwrap();
    fs::write(bundle.join("container.json"), container.to_string()).unwrap();
}

fn variables(container: &Value) -> Vec<String> {
    // As in any pod. Nothing listens there, so the API is away.
    let mut known = vec![
        ("KUBERNETES_SERVICE_HOST", "127.0.0.1".to_owned()),
        ("KUBERNETES_SERVICE_PORT", "6443".into()),
    ];
    for variable in list(&container["env"]) {
        let field =
            FIELDS.iter().find(|(path, _)| variable["valueFrom"]["fieldRef"]["fieldPath"] == *path);
        let given = field.map_or(text(&variable["value"]), |(_, value)| value).to_owned();
        let value = known
            .iter()
            .fold(given, |value, (name, other)| value.replace(&format!("$({name})"), other));
        known.push((text(&variable["name"]), value));
    }
    known.into_iter().map(|(name, value)| format!("{name}={value}")).collect()
}

/// The volume's folder on the node, with its files made.
fn source(volume: &Value, objects: &[Value], bundle: &Path) -> String {
    if let Some(path) = volume["hostPath"]["path"].as_str() {
        if volume["hostPath"]["type"] == "DirectoryOrCreate" {
            fs::create_dir_all(bundle.with_file_name(&path[1..])).unwrap();
        }
        return path.into();
    }
    let folder = bundle.join(text(&volume["name"]));
    fs::create_dir(&folder).unwrap();
    if volume["secret"].is_object() {
        succeed(installed(&made("bin/crosswitness")).args(["keygen", "--out"]).arg(&folder))
            .unwrap();
    }
    let map = &volume["configMap"];
    if map.is_object() && map["optional"] != true {
        let object = objects.iter().find(|object| {
            object["kind"] == "ConfigMap" && object["metadata"]["name"] == map["name"]
        });
        for (name, content) in object.unwrap()["data"].as_object().unwrap() {
            fs::write(folder.join(name), text(content)).unwrap();
        }
    }
    format!("/bundle/{}", text(&volume["name"]))
}
