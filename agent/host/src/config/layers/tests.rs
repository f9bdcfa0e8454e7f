//! Reading one layer, and putting layers together.

use super::*;

fn file(kind: &str, text: &str) -> Result<Layer> {
    Layer::parse(kind.into(), text, Path::new("/etc/cw"))
}

fn load(text: &str) -> Result<Config> {
    merge(vec![file("file", text)?], Origins::default())
}

#[test]
fn policy_is_over_flags_over_the_file_over_the_environment_over_defaults() {
    let text = |origin: &str, key, value| Layer::of_text(origin.into(), key, value).unwrap();
    let layers = vec![
        text("environment", "join.window", "1s"),
        text("environment", "limits.flows", "7"),
        text("environment", "discovery.ids", "a-*, b"),
        text("environment", "signing.kid", "17"),
        text("environment", "http.listen", "[192.0.2.1]:9"),
        file("file", "recording = 'debug'\n[join]\nwindow = '3s'\n[limits]\nconnections = 2")
            .unwrap(),
        text("flag", "limits.connections", "3"),
        text("flag", "recording", "on"),
        file("policy", "recording = 'off'").unwrap(),
    ];
    let config = merge(layers, Origins::default()).unwrap();
    let settings = config.settings();
    for (key, value, origin) in [
        ("recording", r#""off""#, "policy"),
        ("limits.connections", "3", "flag"),
        ("join.window", r#""3s""#, "file"),
        ("limits.flows", "7", "environment"),
        ("discovery.ids", r#"["a-*","b"]"#, "environment"),
        ("signing.kid", r#""17""#, "environment"),
        ("http.listen", r#""192.0.2.1:9""#, "environment"),
        ("log.max_size", r#""10GiB""#, "default"),
    ] {
        assert_eq!((&*settings[key].to_string(), config.origins.of(key)), (value, origin));
    }
}

#[test]
fn a_policys_rules_bind_entries_and_its_sinks_replace_those_of_the_same_path() {
    let own = "[[vm]]\nid = 'a'\nexpect = []\n[[sink]]\ntype = 'file'\npath = 'x'\n[[sink]]\ntype = 'stdout'";
    let policy = "[[rule]]\nids = ['*']\nexpect = ['net']\n[[sink]]\ntype = 'file'\npath = 'x'\nmax_class = 'S1'";
    let policy = Layer { binds: true, ..file("policy", policy).unwrap() };
    let config = merge(vec![file("file", own).unwrap(), policy], Origins::default()).unwrap();
    assert!(config.vms[0].clone().under(&config.rules).expects(super::super::Expectation::Net));
    let sinks =
        config.sinks.iter().map(|sink| (sink.name(), sink.cap(&config.export).unwrap().name()));
    assert_eq!(sinks.collect::<Vec<_>>(), [("/etc/cw/x".into(), "S1"), ("stdout".into(), "S3")]);
}

fn error(text: &str) -> String {
    format!("{:#}", load(text).unwrap_err())
}

#[test]
fn relative_paths_start_at_the_file() {
    let text = "[[sink]]\ntype='file'\npath='./out.jsonl'\n[[vm]]\nid='a'\nvsock_uds='run/v.sock'\nnetns='/run/netns/a'";
    let config = load(text).unwrap();
    assert_eq!(load("state_dir = 's'").unwrap().state_dir, Path::new("/etc/cw/s"));
    assert_eq!(config.sinks[0].path.as_deref(), Some(Path::new("/etc/cw/out.jsonl")));
    assert_eq!(config.vms[0].vsock_uds.as_deref(), Some(Path::new("/etc/cw/run/v.sock")));
    assert_eq!(config.vms[0].netns.as_deref(), Some(Path::new("/run/netns/a")));
}

#[test]
fn an_unknown_key_or_bad_value_is_named_with_its_line() {
    for (text, words) in [
        ("\n\nstat_dir = 'x'", "unknown field `stat_dir`"),
        ("[[sink]]\ntype = 'file'\npth = 'x'", "unknown field `pth`"),
        ("[[vm]]\nid = 'a'\ntap = 'x'", "unknown field `tap`"),
        ("[[vm]]\nid = 'a'\nexpect = ['network']", "unknown variant `network`"),
        ("\n[join]\nwindow = '0s'", "from 10ms to 1h"),
        ("\n[join]\nwindow = 2", "a duration"),
        ("[[vm]]\nid = 'a'\ntraceparent = '00-1-2-01'", "a W3C traceparent"),
        ("\n[signing]\npayload = '0.9'", "cellos-0.7"),
    ] {
        let error = error(text);
        assert!(error.contains("line 3") && error.contains(words), "{error}");
    }
}

#[test]
fn two_vms_cannot_share_an_identity_or_a_channel() {
    for (extra, words) in [
        ("id='a'", "listed twice"),
        ("id='b'\nvsock_uds='./v'", "same vsock_uds"),
        ("id='b'\ntaps=['tap0']", "same TAP tap0"),
        ("id='b'\ncid=7", "same cid"),
    ] {
        let error =
            error(&format!("[[vm]]\nid='a'\nvsock_uds='v'\ntaps=['tap0']\ncid=7\n[[vm]]\n{extra}"));
        assert!(error.contains(words), "{error}");
    }
}
