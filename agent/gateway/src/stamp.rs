//! Puts the host's word into a guest's log record, where the guest cannot answer it.

use std::{borrow::Cow, collections::BTreeMap, fmt};

use serde::{
    Deserialize, Deserializer, Serialize,
    de::{IgnoredAny, MapAccess, Visitor},
};
use serde_json::json;

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Enrich {
    pub cid: bool,
    /// Empty is `host`.
    pub host_key: String,
    #[serde(deserialize_with = "crate::file::or_empty")]
    pub tags: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// JSON members, with no braces.
    members: String,
    reserved: Vec<String>,
}

/// Go's JSON takes these for the same key, `ſ` and the Kelvin sign included.
fn folded(key: &str) -> impl Iterator<Item = char> {
    key.chars().flat_map(char::to_lowercase).map(|c| if c == 'ſ' { 's' } else { c })
}

#[derive(Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

/// Reads an object, and gives how many members it has unless it claims one of our keys.
struct Members<'a>(&'a Stamp);

impl<'de> Visitor<'de> for Members<'_> {
    type Value = usize;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<usize, A::Error> {
        let mut count = 0;
        while let Some((Key(key), IgnoredAny)) = map.next_entry()? {
            if self.0.is_reserved(&key) {
                return Err(serde::de::Error::custom("ours"));
            }
            count += 1;
        }
        Ok(count)
    }
}

impl Stamp {
    /// `vm` is added to the tags.
    pub fn new(cid: Option<u32>, enrich: &Enrich, vm: Option<&str>) -> Self {
        let (mut members, mut reserved, mut tags) = (Vec::new(), Vec::new(), enrich.tags.clone());
        tags.extend(vm.map(|id| ("vm".into(), id.into())));
        if enrich.cid {
            members.extend(cid.map(|cid| format!("\"cid\":{cid}")));
            reserved.push("cid".into());
        }
        if !tags.is_empty() {
            let key = if enrich.host_key.is_empty() { "host" } else { &enrich.host_key };
            members.push(format!("{}:{}", json!(key), json!(tags)));
            reserved.push(folded(key).collect());
        }
        Self { members: members.join(","), reserved }
    }

    /// `own`, for an output that `others` go to as well: no guest may claim their keys either.
    pub fn beside(own: Option<Self>, others: impl Iterator<Item = Self>) -> Option<Self> {
        others.flat_map(|other| other.reserved).fold(own, |own, key| {
            let mut own = own.unwrap_or_default();
            own.reserved.extend((!own.reserved.contains(&key)).then_some(key));
            Some(own)
        })
    }

    /// Some stores take `host.vm` for a member of `host`, and some end a key at a NUL.
    fn is_reserved(&self, key: &str) -> bool {
        let begins = |ours: &String| {
            if key.is_ascii() {
                let rest = key
                    .get(..ours.len())
                    .filter(|start| start.eq_ignore_ascii_case(ours))
                    .map(|_| &key[ours.len()..]);
                return rest
                    .is_some_and(|rest| matches!(rest.bytes().next(), None | Some(b'.' | 0)));
            }
            let mut theirs = folded(key);
            ours.chars().all(|c| theirs.next() == Some(c))
                && matches!(theirs.next(), None | Some('.' | '\0'))
        };
        self.reserved.iter().any(begins)
    }

    fn count_members(&self, line: &[u8]) -> Option<usize> {
        // A reader that ends lines at a CR would find whatever object the guest put between two.
        let text = str::from_utf8(line).ok().filter(|_| memchr::memchr(b'\r', line).is_none())?;
        let mut json = serde_json::Deserializer::from_str(text);
        json.deserialize_map(Members(self)).ok().filter(|_| json.end().is_ok())
    }

    fn open(&self, has_more: bool, out: &mut Vec<u8>) {
        out.push(b'{');
        out.extend_from_slice(self.members.as_bytes());
        if has_more && !self.members.is_empty() {
            out.push(b',');
        }
    }

    /// Appends one line of JSON.
    pub(crate) fn write(&self, line: &[u8], out: &mut Vec<u8>) {
        let Some(count) = self.count_members(line) else { return self.write_raw(line, false, out) };
        self.open(count != 0, out);
        out.extend_from_slice(&line.trim_ascii_start()[1..]);
        out.push(b'\n');
    }

    pub(crate) fn write_raw(&self, line: &[u8], truncated: bool, out: &mut Vec<u8>) {
        self.open(true, out);
        out.extend_from_slice(if truncated {
            br#""type":"raw","truncated":true,"msg":"#
        } else {
            br#""type":"raw","msg":"#
        });
        serde_json::to_writer(&mut *out, &String::from_utf8_lossy(line))
            .expect("writing to memory cannot fail");
        out.extend_from_slice(b"}\n");
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};
    use serde_json::Value;

    use super::*;

    fn stamped(line: &[u8]) -> String {
        let (enrich, mut out) = (Enrich { cid: true, ..Enrich::default() }, Vec::new());
        Stamp::new(Some(16), &enrich, Some("a")).write(line, &mut out);
        String::from_utf8(out)
            .unwrap()
            .strip_prefix(r#"{"cid":16,"host":{"vm":"a"}"#)
            .unwrap()
            .strip_suffix('\n')
            .unwrap()
            .into()
    }

    #[test]
    fn an_objects_bytes_are_kept() {
        let inside = r#" "z" : 1.50e400,"a":18446744073709551616,"hostname":"\u00e9","in":{"host":1},"z":2 } "#;
        assert_eq!(stamped(format!(" {{{inside}").as_bytes()), format!(",{inside}"));
        assert_eq!(stamped(b"{ }"), " }");
    }

    #[test]
    fn a_claim_to_our_keys_and_all_that_is_no_object_are_wrapped() {
        let claims = [
            r#""host""#,
            r#""cid""#,
            r#""\u0068os\u0074""#,
            r#""HOST""#,
            r#""hoſt""#,
            r#""host.vm""#,
            r#""cid\u0000""#,
            r#""\ud800""#,
        ];
        let others =
            ["[1]", "text", "{\"a\":1} x", "{\"a\":1}{}", "{\"a\":", "{\"a\":\r{\"host\":1}\r}"];
        for line in claims
            .map(|key| format!("{{\"a\":1,{key}:2}}"))
            .iter()
            .map(String::as_str)
            .chain(others)
        {
            assert_eq!(
                stamped(line.as_bytes()),
                format!(r#","type":"raw","msg":{}}}"#, json!(line))
            );
        }
        assert_eq!(
            stamped(b"{\"a\":\"\xff\"}"),
            ",\"type\":\"raw\",\"msg\":\"{\\\"a\\\":\\\"\u{fffd}\\\"}\"}"
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 10_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn whatever_a_guest_sends_a_reader_finds_the_hosts_word(parts in vec(select(&["{", "}", "\"host\":", "\"h\\u006fst\":", "\"a\":", "1", ",", "\"", "\\", " ", "\r", "\u{c}", "[]"][..]), 0..9)) {
            let line = format!(r#"{{"cid":16,"host":{{"vm":"a"}}{}"#, stamped(format!("{{{}}}", parts.concat()).as_bytes()));
            prop_assert_eq!(&serde_json::from_str::<Value>(&line).unwrap()["host"], &json!({"vm": "a"}));
        }
    }
}
