//! A host's log with whatever a test wants in it, sealed as an agent seals.

use std::sync::Arc;

use anyhow::Result;
use crosswitness_evidence::{
    checkpoint::{Cause, Mode},
    data::Data,
    event::Kind,
    keys::{Signer, VerifyKeys},
    seal::{Draft, EventId, Head, Run, Sealer, Signing},
    verdict::{Connection, Judgement, Process, Verdict},
};
use serde_json::json;

pub struct Author {
    sealer: Sealer,
    signing: Signing,
    open: Vec<u8>,
}

impl Author {
    pub fn new(mode: Mode) -> Result<Self> {
        let signer = Some(Signer::ed25519(None, &Signer::generate_secret()?)?);
        Ok(Self::at(Head::new_stream(), Signing { signer, mode, ..Signing::default() }))
    }

    pub fn at(head: Head, signing: Signing) -> Self {
        Self { sealer: Sealer::new(head, signing.clone()), signing, open: Vec::new() }
    }

    /// One that goes on from the last checkpoint, with the same key.
    pub fn twin(&self) -> Self {
        Self::at(self.head(), self.signing())
    }

    pub fn head(&self) -> Head {
        self.sealer.head().clone()
    }

    pub fn signing(&self) -> Signing {
        self.signing.clone()
    }

    pub fn keys(&self) -> Result<String> {
        let mut keys = VerifyKeys::default();
        self.signing.signer.iter().try_for_each(|signer| keys.add(signer))?;
        Ok(keys.to_json())
    }

    pub fn start(&mut self, node: &str) -> &mut Self {
        self.sealer.seal(
            Draft::new(Kind::Agent, Data::new().with("state", "started").with("node", node)),
            &mut self.open,
        );
        self
    }

    pub fn event(&mut self, vm: &str, kind: Kind, data: Data) -> EventId {
        let host = json!({"cellId": vm, "runId": "r1", "specSignatureHash": "", "hostReceivedAt": "2026-01-31T09:00:00Z"});
        let mut draft = Draft::new(kind, data.with("host", host));
        draft.run = Some(Arc::new(Run { vm: vm.into(), run: "r1".into() }));
        let id = draft.id;
        self.sealer.seal(draft, &mut self.open);
        id
    }

    /// The events of a connection that sends 100 bytes and receives 1,000. A contradicted one is
    /// declared to another address.
    pub fn connect(&mut self, vm: &str, verdict: Verdict, comm: &str) -> &mut Self {
        let to = |last: u8| Connection {
            dst_addr: Some([198, 51, 100, last].into()),
            dst_port: Some(443),
            proto: "tcp".into(),
            src_port: Some(40000),
        };
        let (seen, said) = (to(1), to(if verdict == Verdict::Contradicted { 2 } else { 1 }));
        let flow = |state| {
            Data::new()
                .with("state", state)
                .with("connection", &seen)
                .with("direction", "outbound")
                .with("tap", "tap0")
        };
        let mut judgement = Judgement::new(verdict, seen.clone());
        judgement.witnessed.push(self.event(vm, Kind::Flow, flow("opened")));
        if verdict != Verdict::Undeclared {
            let guest = json!({"dstAddr": said.dst_addr, "dstPort": 443, "guestComm": comm, "guestPid": 7, "proto": "tcp", "srcPort": 40000});
            judgement.declared.push(self.event(
                vm,
                Kind::declaration("net.connect_attempted"),
                Data::new().with("guest", guest),
            ));
            judgement.process =
                Some(Process { comm: comm.into(), pid: 7, ..Process::default() }.into());
            judgement.declared_connection = Some(said).filter(|said| *said != seen);
        }
        self.event(vm, Kind::Verdict, judgement.data());
        self.event(
            vm,
            Kind::Flow,
            flow("closed")
                .with("txBytes", 100)
                .with("rxBytes", 1000)
                .with("txPackets", 2)
                .with("rxPackets", 3),
        );
        self
    }

    /// All lines since the last call, and their checkpoint.
    pub fn batch(&mut self) -> String {
        self.close(Cause::Periodic)
    }

    pub fn close(&mut self, cause: Cause) -> String {
        self.sealer.checkpoint(cause, &mut self.open);
        String::from_utf8(std::mem::take(&mut self.open)).expect("lines are JSON")
    }
}
