//! The gateway's own log, on standard error, as JSON or as text.

use std::{
    io::{self, IsTerminal, Write},
    sync::atomic::{AtomicBool, Ordering},
    time::SystemTime,
};

use humantime_serde::re::humantime::format_rfc3339_millis;
use serde_json::{Value, json};

static IS_JSON: AtomicBool = AtomicBool::new(false);
static IS_DEBUG: AtomicBool = AtomicBool::new(false);

pub(super) fn configure(format: Option<&str>, debug: bool) {
    IS_JSON.store(
        format == Some("json") || format != Some("text") && !io::stderr().is_terminal(),
        Ordering::Relaxed,
    );
    IS_DEBUG.store(debug, Ordering::Relaxed);
}

/// `details` is an object.
pub(super) fn write(level: &str, message: &str, details: Value) {
    if level == "DEBUG" && !IS_DEBUG.load(Ordering::Relaxed) {
        return;
    }
    let first = [
        ("time", json!(format_rfc3339_millis(SystemTime::now()).to_string())),
        ("level", json!(level)),
        ("msg", json!(message)),
    ];
    let rest = details
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(_, value)| !value.is_null())
        .map(|(name, value)| (&**name, value.clone()));
    let all = first.into_iter().chain(rest);
    let line = match IS_JSON.load(Ordering::Relaxed) {
        true => format!(
            "{{{}}}\n",
            all.map(|(name, value)| format!("\"{name}\":{value}")).collect::<Vec<_>>().join(",")
        ),
        false => {
            all.map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" ") + "\n"
        }
    };
    let _ = io::stderr().write_all(line.as_bytes());
}
