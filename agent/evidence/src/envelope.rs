//! One line of evidence: a CellOS envelope, a bare event, or either inside a transport wrapper.

use std::borrow::Cow;

use serde::{Deserialize, de::Error as _};
use serde_json::value::RawValue;

use crate::{
    event::{Class, Event, PayloadForm, WRAPPER, inside_string},
    keys::{Signer, VerifyKeys, decode},
};

pub(crate) const OPENING: &[u8] = b"{\"event\":";

/// Writes an envelope around `event`, with a signature over `payload`.
pub fn write(out: &mut Vec<u8>, event: &[u8], payload: &[u8], signer: &Signer) {
    out.extend_from_slice(OPENING);
    out.extend_from_slice(event);
    close(out, signer.kid(), signer.algorithm(), &signer.sign(payload));
}

/// Writes all that follows the event.
pub(crate) fn close(out: &mut Vec<u8>, kid: &str, algorithm: &str, signature: &str) {
    for (before, text) in [
        (",\"signerKid\":\"", kid),
        ("\",\"algorithm\":\"", algorithm),
        ("\",\"signature\":\"", signature),
    ] {
        out.extend_from_slice(before.as_bytes());
        inside_string(out, text);
    }
    out.extend_from_slice(b"\"}");
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Signature {
    Absent,
    Valid,
    Invalid,
    /// Holds the algorithm and the key id.
    UnknownKey(String, String),
}

/// A borrowed string where the JSON allows it. Serde does that for a `Cow` field, but not for
/// one inside an `Option`.
#[derive(Clone, Debug, Deserialize)]
pub struct Text<'a>(#[serde(borrow)] pub Cow<'a, str>);

impl std::ops::Deref for Text<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", expecting = "an event or an envelope")]
struct Outer<'a> {
    #[serde(borrow)]
    event: Option<&'a RawValue>,
    signer_kid: Option<Text<'a>>,
    algorithm: Option<Text<'a>>,
    signature: Option<Text<'a>>,
    #[serde(rename = "type")]
    event_type: Option<Text<'a>>,
    id: Option<Text<'a>>,
    time: Option<Text<'a>>,
    traceparent: Option<Text<'a>>,
    data: Option<&'a RawValue>,
}

/// Where an event stands in its stream and in its VM's run.
#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Position<'a> {
    #[serde(borrow)]
    pub stream: Option<Text<'a>>,
    pub seq: Option<u64>,
    pub class: Option<Class>,
    pub run_seq: Option<u64>,
    host: Option<Host<'a>>,
    // CellOS's probes and `agent_silenced` have these outside `host`.
    cell_id: Option<Text<'a>>,
    run_id: Option<Text<'a>>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Host<'a> {
    #[serde(borrow)]
    cell_id: Option<Text<'a>>,
    run_id: Option<Text<'a>>,
}

impl Position<'_> {
    pub fn vm(&self) -> Option<&str> {
        self.host.as_ref().map_or(&self.cell_id, |host| &host.cell_id).as_deref()
    }

    pub fn run(&self) -> Option<&str> {
        self.host.as_ref().map_or(&self.run_id, |host| &host.run_id).as_deref()
    }
}

/// A line, parsed no further than is needed to route it.
pub struct Line<'a> {
    /// The envelope or bare event, without any wrapper. This is what a checkpoint commits to.
    pub bytes: &'a str,
    pub event_type: Text<'a>,
    pub id: Text<'a>,
    pub time: Option<Text<'a>>,
    pub traceparent: Option<Text<'a>>,
    /// JSON text.
    pub data: &'a str,
    event: &'a str,
    /// Key id, algorithm and signature.
    seal: Option<[Text<'a>; 3]>,
}

impl<'a> Line<'a> {
    pub fn parse(line: &'a [u8]) -> serde_json::Result<Self> {
        let text = str::from_utf8(line).map_err(|_| serde_json::Error::custom("not UTF-8"))?;
        let line = Self::parse_unwrapped(text)?;
        if line.seal.is_none() && *line.event_type == *WRAPPER {
            return Self::parse_unwrapped(line.data);
        }
        Ok(line)
    }

    fn parse_unwrapped(bytes: &'a str) -> serde_json::Result<Self> {
        let object = |text: &'a str| match text.trim_start().starts_with('{') {
            true => serde_json::from_str::<Outer>(text),
            false => Err(serde_json::Error::custom("not a JSON object")),
        };
        let mut outer = object(bytes)?;
        let (mut event, mut seal) = (bytes, None);
        if let Some(inner) = outer.event {
            if let (Some(kid), Some(algorithm), Some(signature)) =
                (outer.signer_kid, outer.algorithm, outer.signature)
            {
                seal = Some([kid, algorithm, signature]);
            }
            event = inner.get();
            outer = object(event)?;
        }
        Ok(Self {
            bytes,
            event_type: outer.event_type.ok_or_else(|| serde_json::Error::missing_field("type"))?,
            id: outer.id.ok_or_else(|| serde_json::Error::missing_field("id"))?,
            time: outer.time,
            traceparent: outer.traceparent,
            data: outer.data.map_or("null", RawValue::get),
            event,
            seal,
        })
    }

    /// Empty for an event that is not part of a stream.
    pub fn position(&self) -> Position<'a> {
        self.data().unwrap_or_default()
    }

    pub fn data<T: Deserialize<'a>>(&self) -> serde_json::Result<T> {
        serde_json::from_str(self.data)
    }

    /// Accepts either payload form.
    pub fn signature(&self, keys: &VerifyKeys) -> Signature {
        let Some([kid, algorithm, signature]) = &self.seal else { return Signature::Absent };
        let signature = decode(signature).unwrap_or_default();
        let check = |payload: &[u8]| keys.check(algorithm, kid, payload, &signature);
        // We write the event in the 0.7 form, so most lines need no rebuilding.
        match check(self.event.as_bytes()) {
            None => return Signature::UnknownKey(algorithm.to_string(), kid.to_string()),
            Some(true) => return Signature::Valid,
            Some(false) => {}
        }
        let Ok(event) = serde_json::from_str::<Event>(self.event) else {
            return Signature::Invalid;
        };
        let mut payloads =
            [PayloadForm::Cellos08, PayloadForm::Cellos07].into_iter().map(|f| event.payload(f));
        match payloads
            .any(|payload| payload != self.event.as_bytes() && check(&payload) == Some(true))
        {
            true => Signature::Valid,
            false => Signature::Invalid,
        }
    }

    /// Whether the line is exactly as we write it. A signature alone leaves room for padding,
    /// spacing and extra members.
    pub(crate) fn is_canonical(&self) -> bool {
        let Ok(event) = serde_json::from_str::<Event>(self.event) else { return false };
        let event = event.payload(PayloadForm::Cellos07);
        let Some([kid, algorithm, signature]) = &self.seal else {
            return event == self.bytes.as_bytes();
        };
        let mut line = [OPENING, &event].concat();
        close(&mut line, kid, algorithm, signature.trim_end_matches('='));
        line == self.bytes.as_bytes()
    }
}
