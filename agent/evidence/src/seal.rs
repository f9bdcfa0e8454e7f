//! Numbers, signs and batches events into the lines of one stream.
//!
//! Invariants: `seq` rises by one with each line, and `runSeq` by one with each line of a run;
//! every line but a checkpoint is covered by the next checkpoint; and replaying a stream's lines
//! leaves a sealer in the state that writing them did.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub use crate::draft::{AGENT_STOPPED, Draft, Drafts, Effect, EventId, Run};
use crate::{
    checkpoint::{Cause, Checkpoint, FULL_BATCH_BYTES, MAX_BATCH, Mode},
    data::Data,
    envelope::{self, Line},
    event::{Attributes, Class, Kind, PayloadForm, close_object, inside_string, member},
    keys::{SIGNATURE_CHARACTERS, Signer},
    merkle::{self, Hash},
};

/// Runs that are remembered although they are not known to be over. The longest silent goes first.
const MAX_RUNS: usize = 16_384;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunState {
    pub events: u64,
    pub last_seq: u64,
    /// `agent_silenced` has fired.
    pub silenced: bool,
    /// As in [`Effect::Promised`].
    pub promised: Option<bool>,
}

/// All that a sealer knows just after a checkpoint.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub stream: String,
    pub next_seq: u64,
    pub previous: Option<String>,
    #[serde(with = "pairs")]
    pub runs: BTreeMap<Arc<Run>, RunState>,
}

impl Head {
    pub fn new_stream() -> Self {
        Self {
            stream: Uuid::new_v4().to_string(),
            next_seq: 1,
            previous: None,
            runs: BTreeMap::new(),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Signing {
    pub signer: Option<Signer>,
    pub mode: Mode,
    pub form: PayloadForm,
}

pub struct Sealer {
    signing: Signing,
    head: Head,
    leaves: Vec<Hash>,
    /// Of the lines that were sealed since the last checkpoint.
    open_bytes: usize,
    /// The members that all events of each class share.
    of_class: [Data; 4],
    /// Scratch space for a payload that is not the event itself.
    payload: Vec<u8>,
}

impl Sealer {
    pub fn new(head: Head, signing: Signing) -> Self {
        let of_class =
            Class::ALL.map(|class| Data::new().with("class", class).with("stream", &head.stream));
        Self { signing, head, leaves: Vec::new(), open_bytes: 0, of_class, payload: Vec::new() }
    }

    pub fn head(&self) -> &Head {
        &self.head
    }

    /// Lines that no checkpoint covers yet.
    pub fn open_lines(&self) -> usize {
        self.leaves.len()
    }

    /// Changes the key or the mode. A batch has one mode, so close it first.
    pub fn set_signing(&mut self, signing: Signing) {
        self.signing = signing;
    }

    /// Appends the event's line to `out`, after a checkpoint if the batch is full.
    pub fn seal(&mut self, mut draft: Draft, out: &mut Vec<u8>) {
        self.seal_in_place(&mut draft, out);
    }

    pub fn seal_all(&mut self, Drafts { mut drafts, bytes }: Drafts, out: &mut Vec<u8>) {
        let (mut data, mut start) = (Data::new(), 0);
        for (draft, end) in &mut drafts {
            data.bytes.clear();
            data.bytes.extend_from_slice(&bytes[std::mem::replace(&mut start, *end)..*end]);
            std::mem::swap(&mut draft.data, &mut data);
            self.seal_in_place(draft, out);
            std::mem::swap(&mut draft.data, &mut data);
        }
    }

    fn seal_in_place(&mut self, draft: &mut Draft, out: &mut Vec<u8>) {
        if self.leaves.len() >= MAX_BATCH || self.open_bytes >= FULL_BATCH_BYTES {
            self.checkpoint(Cause::Periodic, out);
        }
        if let Some(run) = &draft.run {
            let events = self.count(run, None, draft.effect);
            draft.data.add("runSeq", events);
            if draft.kind == Kind::Summary {
                draft.data.add("total", events);
            }
        }
        let start = out.len();
        let line = self.write(draft, out);
        self.open_bytes += out.len() - start;
        self.leaves.push(merkle::leaf(draft.kind.class(), &line));
    }

    pub fn checkpoint(&mut self, cause: Cause, out: &mut Vec<u8>) {
        let first = self.head.next_seq - self.leaves.len() as u64;
        let previous = self.head.previous.as_deref();
        let data = Checkpoint::data(cause, self.signing.mode, first, &self.leaves, previous);
        self.head.previous =
            Some(hex::encode(self.write(&mut Draft::new(Kind::Checkpoint, data), out)));
        self.leaves.clear();
        self.open_bytes = 0;
    }

    /// Takes in a line that was written earlier. Refuses one that cannot come next in this stream.
    pub fn replay(&mut self, line: &Line) -> bool {
        let position = line.position();
        let (Some(seq), Some(class)) = (position.seq, position.class) else { return false };
        if position.stream.as_deref() != Some(&self.head.stream)
            || !(self.head.next_seq..u64::MAX).contains(&seq)
        {
            return false;
        }
        self.skip_to(seq);
        if let (Some(vm), Some(run), Some(events)) =
            (position.vm(), position.run(), position.run_seq)
        {
            self.count(
                &Arc::new(Run { vm: vm.into(), run: run.into() }),
                Some(events),
                Effect::of(line),
            );
        }
        let hash = merkle::hash(line.bytes.as_bytes());
        if Kind::Checkpoint.is(&line.event_type) {
            self.head.previous = Some(hex::encode(hash));
            self.leaves.clear();
        } else {
            self.leaves.push(merkle::leaf(class, &hash));
        }
        self.head.next_seq = seq + 1;
        true
    }

    /// Gives up the numbers below `seq`, whose lines are lost, so that none is used twice.
    pub fn skip_to(&mut self, seq: u64) {
        if seq > self.head.next_seq {
            // A checkpoint cannot cover a range with a hole in it.
            self.leaves.clear();
            self.head.next_seq = seq;
        }
    }

    /// Notes a run's next event, or the one with this number. Returns its number.
    fn count(&mut self, run: &Arc<Run>, number: Option<u64>, effect: Effect) -> u64 {
        let runs = &mut self.head.runs;
        let state = match runs.get_mut(&**run) {
            Some(state) => state,
            None => runs.entry(run.clone()).or_default(),
        };
        let events = number.unwrap_or(state.events.saturating_add(1));
        (state.events, state.last_seq) = (events, self.head.next_seq);
        match effect {
            Effect::None => {}
            Effect::Silenced => state.silenced = true,
            Effect::Promised(vsock) => state.promised = state.promised.max(Some(vsock)),
            Effect::Ended => drop(runs.remove(run)),
        }
        if runs.len() > MAX_RUNS {
            let oldest = runs.values().map(|state| state.last_seq).min();
            runs.retain(|_, state| Some(state.last_seq) != oldest);
        }
        events
    }

    /// Returns the hash of the line. The event is written once, in its place, and signed there.
    fn write(&mut self, draft: &mut Draft, out: &mut Vec<u8>) -> Hash {
        let Draft { id, kind, time, traceparent, data, .. } = draft;
        data.add("seq", self.head.next_seq);
        data.add_all(&self.of_class[kind.class() as usize]);
        self.head.next_seq += 1;
        let Signing { signer, mode, form } = &self.signing;
        let signed =
            *mode == Mode::Event || matches!(kind, Kind::Checkpoint | Kind::Agent | Kind::Summary);
        let (signer, line) = (signer.as_ref().filter(|_| signed), out.len());
        if signer.is_some() {
            out.extend_from_slice(envelope::OPENING);
        }

        let (event, mut uuid) = (out.len(), Uuid::encode_buffer());
        let id = [
            if matches!(kind, Kind::Probe(_)) { "urn:cellos:event:" } else { "" },
            id.0.hyphenated().encode_lower(&mut uuid),
        ];
        let (source, (prefix, name)) = (kind.source(), kind.type_name());
        for part in [
            r#"{"specversion":"1.0","id":""#,
            id[0],
            id[1],
            r#"","source":""#,
            source,
            r#"","type":""#,
            prefix,
        ] {
            out.extend_from_slice(part.as_bytes());
        }
        inside_string(out, name);
        out.extend_from_slice(br#"","datacontenttype":"application/json","data":"#);
        let data_start = out.len();
        data.write(out);
        let data_end = out.len();
        out.extend_from_slice(br#","time":""#);
        inside_string(out, time);
        out.extend_from_slice(b"\",");
        member(out, "traceparent", &traceparent.as_deref());
        close_object(out);

        if let Some(signer) = signer {
            let payload = match form {
                PayloadForm::Cellos07 => &out[event..],
                PayloadForm::Cellos08 => {
                    let attributes = Attributes {
                        specversion: "1.0",
                        id: &id.concat(),
                        source,
                        event_type: [prefix, name].concat().into(),
                        datacontenttype: Some("application/json"),
                        time: Some(time),
                        traceparent: traceparent.as_deref(),
                    };
                    self.payload.splice(.., [b'{']);
                    attributes.write(&mut self.payload, *form, &out[data_start..data_end]);
                    &self.payload
                }
            };
            let mut text = [0; SIGNATURE_CHARACTERS];
            let signature = signer.sign_into(payload, &mut text);
            envelope::close(out, signer.kid(), signer.algorithm(), signature);
        }
        let hash = merkle::hash(&out[line..]);
        out.push(b'\n');
        hash
    }
}

/// JSON has no map with objects for keys.
mod pairs {
    use super::{Arc, BTreeMap, Deserialize, Run, RunState};

    type Runs = BTreeMap<Arc<Run>, RunState>;

    pub(super) fn serialize<S: serde::Serializer>(runs: &Runs, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(runs)
    }

    pub(super) fn deserialize<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Runs, D::Error> {
        Ok(Vec::<(Arc<Run>, RunState)>::deserialize(from)?.into_iter().collect())
    }
}
