//! One VM's names: what its resolvers answered, and what it put in its ClientHellos.
//!
//! Payload goes in, only names come out, and every table is bounded.

pub(crate) mod dns;
mod stream;
#[cfg(test)]
mod tests;
pub(crate) mod tls;

use std::{
    collections::{HashMap, VecDeque},
    hash::Hash,
    net::IpAddr,
    time::Duration,
};

use crosswitness_common::flow::{PayloadHeader, TCP};
use crosswitness_kernel::flows::FlowId;
use dns::Dns;
use stream::Stream;
use tls::Hello;

use crate::join::input::Time;

const DNS_PORT: u16 = 53;
const MAX_ADDRESSES: usize = 4096;
const MAX_QUESTIONS: usize = 1024;
const MAX_STREAMS: usize = 128;
/// Programs hold on to an address for longer than they should.
const MIN_TTL: Duration = Duration::from_secs(600);

/// A map that forgets what was put in longest ago.
struct Recent<K, V> {
    items: HashMap<K, (u64, V)>,
    order: VecDeque<(u64, K)>,
    limit: usize,
}

impl<K: Hash + Eq + Clone, V> Recent<K, V> {
    fn new(limit: usize) -> Self {
        Self { items: HashMap::new(), order: VecDeque::new(), limit }
    }

    /// Returns whether something had to go to make room.
    fn insert(&mut self, key: K, value: V) -> bool {
        let serial = self.order.back().map_or(0, |(last, _)| last + 1);
        self.order.push_back((serial, key.clone()));
        self.items.insert(key, (serial, value));
        let current = |items: &HashMap<K, (u64, V)>, serial: u64, key: &K| {
            items.get(key).is_some_and(|(at, _)| *at == serial)
        };
        if self.order.len() > 2 * self.limit {
            self.order.retain(|(serial, key)| current(&self.items, *serial, key));
        }
        let full = self.items.len() > self.limit;
        while self.items.len() > self.limit
            && let Some((serial, key)) = self.order.pop_front()
        {
            if current(&self.items, serial, &key) {
                self.items.remove(&key);
            }
        }
        full
    }

    fn get(&self, key: &K) -> Option<&V> {
        self.items.get(key).map(|(_, value)| value)
    }

    fn remove(&mut self, key: &K) -> Option<V> {
        self.items.remove(key).map(|(_, value)| value)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Found {
    /// Holds whether the guest sent it.
    Dns(Dns, bool),
    /// The ClientHello is over, with or without a name.
    Hello(Option<String>),
    /// A message was too large, or one of too many at once.
    Lost,
}

pub(crate) struct Names {
    addresses: Recent<IpAddr, (String, Time)>,
    questions: Recent<(FlowId, u16, String), ()>,
    /// By flow, and whether it is the guest's direction.
    streams: Recent<(FlowId, bool), Stream>,
}

impl Default for Names {
    fn default() -> Self {
        Self {
            addresses: Recent::new(MAX_ADDRESSES),
            questions: Recent::new(MAX_QUESTIONS),
            streams: Recent::new(MAX_STREAMS),
        }
    }
}

impl Names {
    /// The name that a resolver last gave this address for.
    pub(crate) fn of(&self, address: IpAddr, now: Time) -> Option<&str> {
        self.addresses.get(&address).filter(|(_, until)| now < *until).map(|(name, _)| &**name)
    }

    /// `first_seq` is the number of the guest's first byte, while its ClientHello is awaited.
    pub(crate) fn read(
        &mut self,
        now: Time,
        header: &PayloadHeader,
        bytes: Vec<u8>,
        first_seq: Option<u32>,
    ) -> Vec<Found> {
        let (flow, from_guest) =
            (FlowId { key: header.key, opened_ns: header.opened_ns }, header.from_guest != 0);
        if header.key.proto != TCP {
            return self.dns(now, flow, from_guest, &bytes).into_iter().collect();
        }
        let is_dns = header.key.remote_port == DNS_PORT;
        let Some(start) = first_seq.filter(|_| from_guest).or(is_dns.then_some(header.seq)) else {
            return Vec::new();
        };
        let mut stream = self.streams.remove(&(flow, from_guest)).unwrap_or(Stream::new(start));
        let fits = stream.add(header.seq, bytes);
        let mut found = Vec::new();
        if is_dns {
            while let Some(message) = stream.take_message() {
                found.extend(self.dns(now, flow, from_guest, &message));
            }
        } else if let Hello::Done(name) = tls::read(stream.bytes()) {
            return vec![Found::Hello(name)];
        }
        if !fits || self.streams.insert((flow, from_guest), stream) {
            found.push(Found::Lost);
        }
        found
    }

    pub(crate) fn forget(&mut self, flow: FlowId) {
        if !self.streams.items.is_empty() {
            self.streams.remove(&(flow, true));
            self.streams.remove(&(flow, false));
        }
    }

    /// Only an answer that came to the guest, to a question of its own, gives an address a name.
    fn dns(&mut self, now: Time, flow: FlowId, from_guest: bool, bytes: &[u8]) -> Option<Found> {
        let dns = dns::read(bytes)?;
        let question = (flow, dns.id, dns.name.clone());
        match (from_guest, dns.rcode) {
            (true, None) => drop(self.questions.insert(question, ())),
            (false, Some(_)) if self.questions.get(&question).is_some() => {
                let until = now + Duration::from_secs(dns.ttl.unwrap_or(0).into()).max(MIN_TTL);
                for address in &dns.addresses {
                    self.addresses.insert(*address, (dns.name.clone(), until));
                }
            }
            _ => {}
        }
        Some(Found::Dns(dns, from_guest))
    }
}
