//! Times, sizes and addresses as people write them.

use std::{net::SocketAddr, time::Duration};

use serde::{Deserialize, Deserializer, de::Error as _};

fn check_short(time: Duration) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(10)..=Duration::from_secs(3600);
    Some(time).filter(|time| allowed.contains(time)).ok_or("expected a time from 10ms to 1h")
}

pub(crate) fn parse_short_time(text: &str) -> Result<Duration, String> {
    let time = humantime_serde::re::humantime::parse_duration(text);
    Ok(check_short(time.map_err(|error| error.to_string())?)?)
}

pub(super) mod short_time {
    pub(in crate::config) use humantime_serde::serialize;
    use serde::de::Error as _;

    pub(in crate::config) fn deserialize<'de, D: super::Deserializer<'de>>(
        from: D,
    ) -> Result<super::Duration, D::Error> {
        super::check_short(humantime_serde::deserialize(from)?).map_err(D::Error::custom)
    }
}

pub(super) mod size {
    use bytesize::ByteSize;
    use serde::{Deserialize, Deserializer, Serializer, de::Error as _};

    pub(in crate::config) fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<u64, D::Error> {
        match ByteSize::deserialize(from)?.as_u64() {
            size @ 4096.. => Ok(size),
            _ => Err(D::Error::custom("expected a size of at least 4KiB")),
        }
    }

    /// Unlike `ByteSize`, it does not round.
    pub(in crate::config) fn serialize<S: Serializer>(
        size: &u64,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        let power = (size.trailing_zeros() / 10).min(4);
        let unit = ["B", "KiB", "MiB", "GiB", "TiB"][power as usize];
        to.collect_str(&format_args!("{}{unit}", size >> (10 * power)))
    }
}

/// IPv4 may be in brackets too, so that one manifest serves nodes of both families.
pub(super) fn address<'de, D: Deserializer<'de>>(from: D) -> Result<Option<SocketAddr>, D::Error> {
    let text = String::deserialize(from)?;
    let address = text.parse().or_else(|_| text.replace(['[', ']'], "").parse());
    address.map(Some).map_err(|_| D::Error::custom("expected an address such as 127.0.0.1:9464"))
}
