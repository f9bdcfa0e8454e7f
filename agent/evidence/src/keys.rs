//! Signing keys, verification keys, and the CellOS variables that name them.

use std::{collections::BTreeMap, fmt};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ed25519_dalek::{Signature, Signer as _, SigningKey, VerifyingKey};
use hmac::{Hmac, KeyInit, Mac};
use serde::de::{Deserializer as _, MapAccess, Visitor};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

pub const ALG_VARIABLE: &str = "CELLOS_HOST_TELEMETRY_SIGN_ALG";
pub const KID_VARIABLE: &str = "CELLOS_HOST_TELEMETRY_SIGN_KID";
pub const HMAC_VARIABLE: &str = "CELLOS_HOST_TELEMETRY_SIGN_HMAC_KEY";
pub const ED25519_VARIABLE: &str = "CELLOS_HOST_TELEMETRY_SIGN_ED25519_SK";

pub(crate) const SIGNATURE_CHARACTERS: usize = 86;

pub const HMAC_SHA256: &str = "hmac-sha256";
pub const ED25519: &str = "ed25519";

/// No message holds key material.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct KeyError(String);

fn refuse<T>(message: impl fmt::Display) -> Result<T, KeyError> {
    Err(KeyError(message.to_string()))
}

pub(crate) fn encode(bytes: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub(crate) fn decode(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok()
}

fn decode_key(text: &str) -> Result<Zeroizing<Vec<u8>>, KeyError> {
    match decode(text) {
        Some(bytes) if bytes.is_empty() => refuse("the key is empty"),
        Some(bytes) => Ok(Zeroizing::new(bytes)),
        None => refuse("the key is not base64url (A-Z, a-z, 0-9, - and _)"),
    }
}

fn exactly_32(bytes: &[u8]) -> Result<&[u8; 32], KeyError> {
    bytes
        .try_into()
        .or_else(|_| refuse(format!("an Ed25519 key has 32 bytes, not {}", bytes.len())))
}

fn prepare_hmac(text: &str) -> Result<Hmac<Sha256>, KeyError> {
    Ok(Hmac::new_from_slice(&decode_key(text)?).expect("HMAC takes a key of any length"))
}

#[derive(Clone)]
enum Secret {
    Hmac(Hmac<Sha256>),
    Ed25519(SigningKey),
}

#[derive(Clone)]
pub struct Signer {
    kid: String,
    secret: Secret,
}

impl fmt::Debug for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} key {:?}", self.algorithm(), self.kid)
    }
}

/// What the CellOS variables say.
#[derive(Debug)]
pub enum Environment {
    /// None of the four is set.
    Unset,
    Off,
    Key(Box<Signer>),
}

impl Signer {
    /// `key` is base64url.
    pub fn hmac(kid: &str, key: &str) -> Result<Self, KeyError> {
        Ok(Self { kid: kid.into(), secret: Secret::Hmac(prepare_hmac(key.trim())?) })
    }

    /// `seed` is base64url. Without a `kid`, one is derived from the public key.
    pub fn ed25519(kid: Option<&str>, seed: &str) -> Result<Self, KeyError> {
        let key = SigningKey::from_bytes(exactly_32(&decode_key(seed.trim())?)?);
        let derived = || format!("cw-{}", hex::encode(&Sha256::digest(key.verifying_key())[..8]));
        Ok(Self { kid: kid.map_or_else(derived, Into::into), secret: Secret::Ed25519(key) })
    }

    /// 32 random bytes as base64url: an Ed25519 seed or an HMAC key.
    pub fn generate_secret() -> Result<Zeroizing<String>, KeyError> {
        let mut seed = Zeroizing::new([0; 32]);
        getrandom::fill(&mut *seed).or_else(|error| refuse(format!("no randomness: {error}")))?;
        Ok(Zeroizing::new(encode(&*seed)))
    }

    /// Reads the CellOS variables through `variable`, by CellOS's rules.
    pub fn from_environment(
        variable: impl Fn(&str) -> Option<String>,
    ) -> Result<Environment, KeyError> {
        let values = [ALG_VARIABLE, KID_VARIABLE, HMAC_VARIABLE, ED25519_VARIABLE]
            .map(|name| variable(name).map(Zeroizing::new));
        if values.iter().all(Option::is_none) {
            return Ok(Environment::Unset);
        }
        let [algorithm, kid, hmac, ed25519] =
            values.each_ref().map(|v| v.as_ref().map(|v| v.as_str()));
        if hmac.is_some() && ed25519.is_some() {
            return refuse(format!("set only one of {HMAC_VARIABLE} and {ED25519_VARIABLE}"));
        }
        let (name, key) = match algorithm.unwrap_or_default().trim().to_ascii_lowercase().as_str() {
            "" | "off" if hmac.or(ed25519).is_none() => return Ok(Environment::Off),
            "" | "off" => {
                return refuse(format!("a key is set, but {ALG_VARIABLE} is off or unset"));
            }
            "hmac" | HMAC_SHA256 => (HMAC_VARIABLE, hmac),
            ED25519 => (ED25519_VARIABLE, ed25519),
            _ => return refuse(format!("{ALG_VARIABLE} must be off, hmac-sha256 or ed25519")),
        };
        let Some(kid) = kid.filter(|kid| !kid.trim().is_empty()) else {
            return refuse(format!("signing needs a key id in {KID_VARIABLE}"));
        };
        let Some(key) = key else { return refuse(format!("{ALG_VARIABLE} needs {name}")) };
        let signer =
            if hmac.is_some() { Self::hmac(kid, key) } else { Self::ed25519(Some(kid), key) };
        signer
            .map(|signer| Environment::Key(signer.into()))
            .or_else(|e| refuse(format!("{name}: {e}")))
    }

    pub fn kid(&self) -> &str {
        &self.kid
    }

    pub fn algorithm(&self) -> &'static str {
        match self.secret {
            Secret::Hmac(_) => HMAC_SHA256,
            Secret::Ed25519(_) => ED25519,
        }
    }

    /// As base64url. An HMAC key has none.
    pub fn public_key(&self) -> Option<String> {
        match &self.secret {
            Secret::Hmac(_) => None,
            Secret::Ed25519(key) => Some(encode(key.verifying_key().as_bytes())),
        }
    }

    /// The signature, as base64url.
    pub fn sign(&self, payload: &[u8]) -> String {
        self.sign_into(payload, &mut [0; SIGNATURE_CHARACTERS]).into()
    }

    pub(crate) fn sign_into<'a>(
        &self,
        payload: &[u8],
        text: &'a mut [u8; SIGNATURE_CHARACTERS],
    ) -> &'a str {
        let length = match &self.secret {
            Secret::Hmac(key) => URL_SAFE_NO_PAD
                .encode_slice(key.clone().chain_update(payload).finalize().into_bytes(), text),
            Secret::Ed25519(key) => {
                URL_SAFE_NO_PAD.encode_slice(key.sign(payload).to_bytes(), text)
            }
        };
        str::from_utf8(&text[..length.expect("the longer signature fits")])
            .expect("base64 is ASCII")
    }
}

/// Keys by id, in a table for each algorithm.
#[derive(Clone, Default)]
pub struct VerifyKeys {
    ed25519: BTreeMap<String, VerifyingKey>,
    hmac: BTreeMap<String, Hmac<Sha256>>,
}

impl VerifyKeys {
    /// Reads a CellOS key file: `{"<kid>": "<base64url Ed25519 public key>"}`.
    pub fn parse(text: &str) -> Result<Self, KeyError> {
        let ed25519 = parse_table(text, |key| {
            VerifyingKey::from_bytes(exactly_32(&decode_key(key)?)?)
                .or_else(|_| refuse("the bytes are not an Ed25519 public key"))
        })?;
        Ok(Self { ed25519, hmac: BTreeMap::new() })
    }

    /// Adds a file of the same shape whose values are HMAC keys.
    pub fn add_hmac_file(&mut self, text: &str) -> Result<(), KeyError> {
        self.hmac.extend(parse_table(text, prepare_hmac)?);
        Ok(())
    }

    /// Adds what checks this signer. Refuses to give a known id another public key, which would
    /// make all that the old one signed look forged.
    pub fn add(&mut self, signer: &Signer) -> Result<(), KeyError> {
        let kid = signer.kid.clone();
        match &signer.secret {
            Secret::Hmac(key) => drop(self.hmac.insert(kid, key.clone())),
            Secret::Ed25519(key) => {
                if *self.ed25519.entry(kid).or_insert(key.verifying_key()) != key.verifying_key() {
                    return refuse(format!(
                        "key id {:?} belongs to another key; choose a new id",
                        signer.kid
                    ));
                }
            }
        }
        Ok(())
    }

    /// Adds another set's public keys. Like [`Self::add`], it gives no known id another key.
    pub fn merge(&mut self, other: &Self) -> Result<(), KeyError> {
        for (kid, key) in &other.ed25519 {
            if self.ed25519.entry(kid.clone()).or_insert(*key) != key {
                return refuse(format!("key id {kid:?} stands for two different keys"));
            }
        }
        Ok(())
    }

    /// Takes the HMAC key with this id from another set, if that has it.
    pub fn take_hmac(&mut self, kid: &str, from: &Self) {
        self.hmac.extend(from.hmac.get(kid).map(|key| (kid.to_owned(), key.clone())));
    }

    pub fn is_empty(&self) -> bool {
        self.ed25519.is_empty() && self.hmac.is_empty()
    }

    /// The public keys, as a CellOS key file.
    pub fn to_json(&self) -> String {
        let keys =
            self.ed25519.iter().map(|(kid, key)| (kid.clone(), encode(key.as_bytes()).into()));
        format!("{:#}\n", serde_json::Value::Object(keys.collect()))
    }

    /// `None` if there is no such key.
    pub(crate) fn check(
        &self,
        algorithm: &str,
        kid: &str,
        payload: &[u8],
        signature: &[u8],
    ) -> Option<bool> {
        match algorithm {
            HMAC_SHA256 => Some(
                self.hmac.get(kid)?.clone().chain_update(payload).verify_slice(signature).is_ok(),
            ),
            ED25519 => {
                let key = self.ed25519.get(kid)?;
                Some(
                    Signature::from_slice(signature)
                        .and_then(|s| key.verify_strict(payload, &s))
                        .is_ok(),
                )
            }
            _ => None,
        }
    }
}

fn parse_table<K>(
    text: &str,
    parse: impl Fn(&str) -> Result<K, KeyError>,
) -> Result<BTreeMap<String, K>, KeyError> {
    // A map type would let the last of two equal ids win in silence.
    struct Pairs;
    impl<'de> Visitor<'de> for Pairs {
        type Value = Vec<(String, String)>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object of key ids and base64url keys")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            std::iter::from_fn(|| map.next_entry().transpose()).collect()
        }
    }
    let mut json = serde_json::Deserializer::from_str(text);
    let pairs = json.deserialize_map(Pairs).and_then(|pairs| json.end().map(|()| pairs));
    let mut table = BTreeMap::new();
    for (kid, key) in pairs.or_else(|error| refuse(format!("not a JSON key file: {error}")))? {
        let key = parse(&Zeroizing::new(key))
            .or_else(|error| refuse(format!("key id {kid:?}: {error}")))?;
        if table.insert(kid.clone(), key).is_some() {
            return refuse(format!("key id {kid:?} appears twice"));
        }
    }
    Ok(table)
}
