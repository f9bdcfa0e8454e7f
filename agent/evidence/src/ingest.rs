//! What an agent and a collector agree on. `docs/fleet.md` specifies it.

use std::{borrow::Cow, fmt};

use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::{envelope::Line, event::WRAPPER, withheld::Withheld};

pub const ROUTE: &str = "/v1/telemetry/report";
pub const DEPLOYMENT_HEADER: &str = "X-Telemetry-Deployment-Id";
pub const SIGNATURE_HEADER: &str = "X-Telemetry-Signature";
pub const MAX_REPORT_BYTES: usize = 8 << 20;
/// Agents publish under this, followed by a dot and their deployment's id.
pub const SUBJECT: &str = "crosswitness.events";

/// A deployment's shared secret. The HMAC key is its text.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub struct Secret(Zeroizing<String>);

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text.into())
    }
}

impl From<Secret> for String {
    fn from(secret: Secret) -> Self {
        secret.0.to_string()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a secret")
    }
}

impl Secret {
    fn mac(&self, body: &[u8]) -> Hmac<Sha256> {
        let mac = Hmac::new_from_slice(self.0.as_bytes()).expect("HMAC takes a key of any length");
        mac.chain_update(body)
    }

    /// Another secret, which tells nothing of this one.
    pub fn derive(&self, purpose: &str) -> Self {
        hex::encode(self.mac(purpose.as_bytes()).finalize().into_bytes()).into()
    }

    /// The value of [`SIGNATURE_HEADER`].
    pub fn sign(&self, body: &[u8]) -> String {
        format!("v1={}", hex::encode(self.mac(body).finalize().into_bytes()))
    }

    /// In constant time.
    pub fn signed(&self, body: &[u8], signature: &BodySignature) -> bool {
        self.mac(body).verify_slice(&signature.0).is_ok()
    }
}

pub struct BodySignature([u8; 32]);

impl BodySignature {
    pub fn parse(header: &str) -> Option<Self> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(header.strip_prefix("v1=")?, &mut bytes).ok().map(|()| Self(bytes))
    }
}

/// Whose the evidence is said to be.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub deployment: String,
    pub node: String,
    pub tenant: String,
}

/// The file that enrolling a host gives it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Credentials {
    #[serde(flatten)]
    pub owner: Owner,
    pub secret: Secret,
}

/// The first line of a report's body.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Preamble {
    Report(Owner),
}

#[derive(Serialize)]
struct Wrapper<'a> {
    specversion: &'static str,
    id: Cow<'a, str>,
    source: &'static str,
    #[serde(rename = "type")]
    event_type: &'static str,
    datacontenttype: &'static str,
    data: &'a RawValue,
    #[serde(skip_serializing_if = "Option::is_none")]
    time: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    traceparent: Option<&'a str>,
    #[serde(flatten)]
    owner: Option<&'a Owner>,
}

/// Puts a line or a stub in CellOS's transport wrapper, with its owner as extension attributes.
/// Returns `<stream>:<seq>` too. `None` if it is no line of a stream.
pub fn wrap(text: &[u8], owner: Option<&Owner>) -> Option<(String, Vec<u8>)> {
    let line = Line::parse(text).ok();
    let place = match line.as_ref().map(Line::position) {
        Some(position) => format!("{}:{}", &*position.stream?, position.seq?),
        None => Withheld::parse(text).map(|stub| format!("{}:{}", stub.stream, stub.seq))?,
    };
    let line = line.as_ref();
    let wrapper = Wrapper {
        specversion: "1.0",
        id: line.map_or(place.as_str(), |line| &line.id).into(),
        source: "/cellos-supervisor/event-signing",
        event_type: WRAPPER,
        datacontenttype: "application/json",
        data: serde_json::from_slice(text).ok()?,
        time: line.and_then(|line| line.time.as_deref()),
        traceparent: line.and_then(|line| line.traceparent.as_deref()),
        owner,
    };
    let bytes = serde_json::to_vec(&wrapper).ok()?;
    Some((place, bytes))
}

/// The owner that a wrapper names, and the line inside it.
pub fn unwrap(message: &[u8]) -> Option<(Owner, &[u8])> {
    #[derive(Deserialize)]
    struct Wrapped<'a> {
        #[serde(rename = "type", borrow)]
        event_type: Cow<'a, str>,
        data: &'a RawValue,
        deployment: String,
        node: String,
        tenant: String,
    }
    let Wrapped { event_type, data, deployment, node, tenant } =
        serde_json::from_slice(message).ok()?;
    (event_type == WRAPPER).then_some((Owner { deployment, node, tenant }, data.get().as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// RFC 4231, test case 2.
    #[test]
    fn a_signature_is_the_hmac_of_the_body_under_the_secrets_text() {
        let (secret, body) = (Secret::from("Jefe".to_owned()), b"what do ya want for nothing?");
        let header = "v1=5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843";
        assert_eq!(secret.sign(body), header);
        let signature = BodySignature::parse(header).unwrap();
        assert!(secret.signed(body, &signature) && !secret.signed(b"", &signature));
        assert!(
            [&header[..66], &header[3..], "v1="]
                .iter()
                .all(|bad| BodySignature::parse(bad).is_none())
        );
    }
}
