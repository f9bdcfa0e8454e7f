//! Builds an event's `data` with sorted keys, and without a JSON tree in between.

use std::ops::Range;

use serde::Serialize;

use crate::event::{close_object, member};

/// Members may be added in any order. Their values are written as they are, so a nested struct
/// must list its fields in sorted order, and none may be a float.
#[derive(Clone, Debug)]
pub struct Data {
    bytes: Vec<u8>,
    members: Vec<(&'static str, Range<usize>)>,
}

impl Default for Data {
    fn default() -> Self {
        Self { bytes: Vec::with_capacity(512), members: Vec::with_capacity(16) }
    }
}

impl Data {
    pub fn new() -> Self {
        Self::default()
    }

    #[must_use]
    pub fn with(mut self, name: &'static str, value: impl Serialize) -> Self {
        debug_assert!(self.members.iter().all(|(other, _)| *other != name), "{name} is repeated");
        let start = self.bytes.len();
        member(&mut self.bytes, name, &value);
        self.members.push((name, start..self.bytes.len()));
        self
    }

    /// Leaves the member out when there is no value.
    #[must_use]
    pub fn with_some(self, name: &'static str, value: Option<impl Serialize>) -> Self {
        match value {
            Some(value) => self.with(name, value),
            None => self,
        }
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn write(mut self, out: &mut Vec<u8>) {
        self.members.sort_unstable_by_key(|(name, _)| *name);
        out.push(b'{');
        for (_, range) in self.members {
            out.extend_from_slice(&self.bytes[range]);
        }
        close_object(out);
    }
}
