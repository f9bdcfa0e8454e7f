//! Takes the names and addresses out of a DNS message, and nothing else.

use std::net::IpAddr;

use hickory_proto::{
    op::{Message, MessageType},
    rr::{Name, RData},
};

const MAX_RECORDS: usize = 32;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Dns {
    pub(crate) id: u16,
    pub(crate) name: String,
    pub(crate) query_type: String,
    /// `None` for a question.
    pub(crate) rcode: Option<u16>,
    pub(crate) addresses: Vec<IpAddr>,
    pub(crate) aliases: Vec<String>,
    /// The shortest among the addresses.
    pub(crate) ttl: Option<u32>,
}

/// Lower case, with escapes for bytes that no host name has.
fn text(name: &Name) -> String {
    let mut name = name.to_lowercase();
    name.set_fqdn(name.is_root());
    name.to_ascii()
}

pub(crate) fn read(bytes: &[u8]) -> Option<Dns> {
    // The parser reserves room for as many records as the header claims. Each needs five bytes.
    let counts =
        bytes.get(4..12)?.as_chunks().0.iter().map(|count| usize::from(u16::from_be_bytes(*count)));
    if counts.sum::<usize>() * 5 > bytes.len() {
        return None;
    }
    let message = Message::from_vec(bytes).ok()?;
    let query = message.queries.first()?;
    let is_answer = message.metadata.message_type == MessageType::Response;
    let mut dns = Dns {
        id: message.metadata.id,
        name: text(&query.name),
        query_type: query.query_type.to_string(),
        rcode: is_answer.then(|| message.metadata.response_code.into()),
        addresses: Vec::new(),
        aliases: Vec::new(),
        ttl: None,
    };
    for record in message.answers.iter().filter(|_| is_answer).take(MAX_RECORDS) {
        if let Some(address) = record.data.ip_addr() {
            dns.addresses.push(address.to_canonical());
            dns.ttl = Some(dns.ttl.unwrap_or(u32::MAX).min(record.ttl));
        } else if let RData::CNAME(alias) = &record.data {
            dns.aliases.push(text(alias));
        }
    }
    Some(dns)
}
