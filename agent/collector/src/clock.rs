//! Wall-clock times, which the database holds as milliseconds since 1970.

use jiff::Timestamp;

pub(crate) const HOUR: i64 = 3_600_000;

pub(crate) fn now() -> i64 {
    Timestamp::now().as_millisecond()
}

pub(crate) fn text(millis: i64) -> String {
    format!("{:.3}", Timestamp::from_millisecond(millis).unwrap_or_default())
}

pub(crate) fn parse(text: &str) -> Option<i64> {
    text.parse().ok().map(Timestamp::as_millisecond)
}

/// A time that is shown in RFC 3339.
#[derive(Clone, Copy)]
pub(crate) struct Time(pub(crate) i64);

impl serde::Serialize for Time {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&text(self.0))
    }
}

impl<'de> serde::Deserialize<'de> for Time {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let why = "expected a time such as 2026-01-31T09:00:00Z";
        // In a query, the + of an offset has become a space.
        parse(&String::deserialize(from)?.replace(' ', "+"))
            .map(Self)
            .ok_or_else(|| serde::de::Error::custom(why))
    }
}
