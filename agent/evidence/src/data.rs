//! Builds an event's `data` with sorted keys, and without a JSON tree in between.

use serde::Serialize;
use smallvec::SmallVec;

use crate::event::{close_object, member};

/// Members may be added in any order. Their values are written as they are, so a nested struct
/// must list its fields in sorted order, and none may be a float.
#[derive(Clone, Debug)]
pub struct Data {
    /// Each member as its length in four bytes, and then `"name":value,`.
    pub(crate) bytes: Vec<u8>,
}

impl Default for Data {
    fn default() -> Self {
        Self { bytes: Vec::with_capacity(1000) }
    }
}

impl Data {
    pub fn new() -> Self {
        Self::default()
    }

    #[must_use]
    #[inline]
    pub fn with(mut self, name: &'static str, value: impl Serialize) -> Self {
        self.add(name, value);
        self
    }

    /// Leaves the member out when there is no value.
    #[must_use]
    #[inline]
    pub fn with_some(mut self, name: &'static str, value: Option<impl Serialize>) -> Self {
        if let Some(value) = value {
            self.add(name, value);
        }
        self
    }

    /// Like [`Self::with`], in place.
    #[inline]
    pub fn add(&mut self, name: &'static str, value: impl Serialize) {
        self.bytes.extend_from_slice(&[0; 4]);
        let start = self.bytes.len();
        member(&mut self.bytes, name, &value);
        let length = (self.bytes.len() - start) as u32;
        self.bytes[start - 4..start].copy_from_slice(&length.to_ne_bytes());
    }

    /// Copies members that many events share, which spares writing them again.
    pub fn add_all(&mut self, other: &Self) {
        self.bytes.extend_from_slice(&other.bytes);
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        // A name's closing quote sorts before any letter, so whole members sort as names do.
        let mut members = SmallVec::<[(u64, &[u8]); 32]>::new();
        let mut rest = &self.bytes[..];
        while let Some((length, more)) = rest.split_first_chunk() {
            let member;
            (member, rest) = more.split_at(u32::from_ne_bytes(*length) as usize);
            let opening = member
                .first_chunk()
                .copied()
                .unwrap_or_else(|| std::array::from_fn(|at| *member.get(at).unwrap_or(&0)));
            members.push((u64::from_be_bytes(opening), member));
        }
        members.sort_unstable();
        let name = |member: &[u8]| member.split(|byte| *byte == b':').next().map(<[u8]>::to_vec);
        debug_assert!(
            members
                .windows(2)
                .all(|pair| pair[0].0 != pair[1].0 || name(pair[0].1) != name(pair[1].1)),
            "a member is repeated"
        );
        out.push(b'{');
        members.iter().for_each(|(_, member)| out.extend_from_slice(member));
        close_object(out);
    }
}
