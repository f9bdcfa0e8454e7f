//! The keys that a frame has beyond those of [`crate::frame::Frame`], if it is of an application's
//! event or of a request to the host's proxy.

use alloc::{collections::BTreeMap, string::String};

use serde::{Deserialize, Serialize};

/// The `probe_source` of an application's event.
pub const APP_EVENT: &str = "app.event";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged, expecting = "an attribute is text, a whole number, true or false")]
pub enum Attribute {
    Flag(bool),
    Number(i64),
    Text(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Claims {
    /// Such as `model_call`, `task` or `error`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event: Option<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub attributes: BTreeMap<String, Attribute>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub traceparent: Option<String>,
    /// `host:port`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
}

/// Whether it is a W3C trace context of version 00.
pub fn is_traceparent(text: &str) -> bool {
    let is_hex = |part: &str, digits: usize| {
        part.len() == digits && part.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
    };
    let is_id = |part: &str, digits| is_hex(part, digits) && part.bytes().any(|byte| byte != b'0');
    match text.split('-').collect::<alloc::vec::Vec<_>>()[..] {
        ["00", trace, parent, flags] => is_id(trace, 32) && is_id(parent, 16) && is_hex(flags, 2),
        _ => false,
    }
}

impl Claims {
    /// Holds an application's event to its bounds.
    pub fn check(&self) -> Result<(), &'static str> {
        let is_name = |name: &String| {
            (1..=64).contains(&name.len())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
        };
        let is_long =
            |value: &Attribute| matches!(value, Attribute::Text(text) if text.len() > 1024);
        match () {
            () if !self.event.as_ref().is_some_and(is_name) => {
                Err("an event's name is 1 to 64 letters, digits, ., _ and -")
            }
            () if self.attributes.len() > 32 => Err("an event has at most 32 attributes"),
            () if !self.attributes.keys().all(is_name) => {
                Err("an attribute's name is 1 to 64 letters, digits, ., _ and -")
            }
            () if self.attributes.values().any(is_long) => {
                Err("an attribute's text is at most 1024 bytes")
            }
            () if !self.traceparent.as_deref().is_none_or(is_traceparent) => {
                Err("a traceparent is 00-<32 hex>-<16 hex>-<2 hex>, in lower case")
            }
            () => Ok(()),
        }
    }
}
