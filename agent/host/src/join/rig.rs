//! Plays a VM to the join, for its tests.

use std::sync::Arc;

use crosswitness_evidence::verdict::{
    Process, Reason,
    Verdict::{self, *},
};

use super::{input::*, *};

pub(super) const WINDOW: Duration = Duration::from_secs(2);

pub(super) fn tuple(proto: Proto, guest_port: u32, host: u8, remote_port: u32) -> Tuple {
    Tuple { remote: Some([192, 0, 2, host].into()), proto, remote_port, guest_port }
}

pub(super) fn tcp(guest_port: u32, host: u8) -> Tuple {
    tuple(Proto::TCP, guest_port, host, 443)
}

pub(super) fn udp(guest_port: u32, host: u8) -> Tuple {
    tuple(Proto::UDP, guest_port, host, 53)
}

pub(super) struct Vm {
    pub(super) join: Join,
    pub(super) now: Time,
    pub(super) verdicts: Vec<Judgement>,
    /// What the kernel would say of each open flow.
    pub(super) counts: HashMap<FlowRef, Counts>,
    serial: u32,
}

impl Vm {
    pub(super) fn new() -> Self {
        Self::with(|_| {})
    }

    pub(super) fn with(change: impl FnOnce(&mut Settings)) -> Self {
        let unobservable = vec![[169, 254, 169, 254].into()];
        let mut settings = Settings { window: WINDOW, expected: true, unobservable, limit: 1000 };
        change(&mut settings);
        Self {
            join: Join::new(settings),
            now: Time::from_secs(1),
            verdicts: Vec::new(),
            counts: HashMap::new(),
            serial: 0,
        }
    }

    pub(super) fn tell(&mut self, input: Input) {
        self.verdicts.extend(self.join.observe(self.now, input));
    }

    pub(super) fn event(&mut self) -> EventId {
        self.serial += 1;
        u128::from(self.serial).into()
    }

    pub(super) fn open_as(&mut self, tuple: Tuple, change: impl FnOnce(&mut Flow)) -> Flow {
        let event = self.event();
        let mut flow = Flow {
            flow: FlowRef(self.serial.into()),
            event,
            tuple,
            guest_addr: Some([10, 0, 0, 2].into()),
            path: (1, [0, 0]),
            variant: Variant::default(),
            opening: if tuple.proto == Proto::TCP {
                Opening::Syn(self.serial)
            } else {
                Opening::Plain
            },
            by_guest: true,
            allowed: false,
        };
        change(&mut flow);
        self.counts.insert(flow.flow, Counts::default());
        if flow.by_guest {
            self.send(&flow, 0);
        }
        self.tell(Input::Opened(flow));
        flow
    }

    pub(super) fn open(&mut self, tuple: Tuple) -> Flow {
        self.open_as(tuple, |_| {})
    }

    pub(super) fn send(&mut self, flow: &Flow, bytes: u64) {
        let counts = self.counts.get_mut(&flow.flow).unwrap();
        counts.volume.add(Volume {
            sent_packets: 1,
            sent: Bounds { least: bytes, most: bytes + 54 },
            ..Volume::default()
        });
        counts.last_sent = self.now;
        (counts.past_syn, counts.established) = (bytes != 0, bytes != 0);
    }

    pub(super) fn close(&mut self, flow: &Flow) {
        let counts = self.counts.remove(&flow.flow).unwrap();
        self.tell(Input::Closed(flow.flow, counts));
    }

    pub(super) fn declare_as(
        &mut self,
        tuple: Tuple,
        change: impl FnOnce(&mut Declaration),
    ) -> EventId {
        let process = Arc::new(Process { comm: "curl".into(), pid: 311, ..Process::default() });
        let mut declaration =
            Declaration { event: self.event(), tuple, process, midstream: false, buffered: false };
        change(&mut declaration);
        self.tell(Input::Declared(declaration.clone()));
        declaration.event
    }

    pub(super) fn declare(&mut self, tuple: Tuple) -> EventId {
        self.declare_as(tuple, |_| {})
    }

    pub(super) fn declare_close(&mut self, tuple: Tuple, sent: u64) {
        let event = self.event();
        self.tell(Input::DeclaredClose(DeclaredClose {
            event,
            tuple,
            sent: Some(sent),
            received: Some(0),
        }));
    }

    pub(super) fn pass(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        while self.now < end {
            let next = self.join.next_deadline().map_or(end, |at| at + Duration::from_millis(1));
            self.now = next.clamp(self.now, end);
            for flow in self.join.wanted(self.now) {
                self.tell(Input::Counted(flow, self.counts[&flow]));
            }
            self.verdicts.extend(self.join.expire(self.now));
        }
    }

    pub(super) fn outcome(&mut self) -> Vec<(Verdict, Option<Reason>)> {
        self.pass(10_000);
        self.verdicts.iter().map(|judgement| (judgement.verdict, judgement.reason)).collect()
    }

    #[track_caller]
    pub(super) fn gives(&mut self, verdicts: &[Verdict]) {
        assert_eq!(
            self.outcome(),
            verdicts.iter().map(|verdict| (*verdict, None)).collect::<Vec<_>>()
        );
    }

    #[track_caller]
    pub(super) fn cannot_verify(&mut self, reasons: &[Reason]) {
        assert_eq!(
            self.outcome(),
            reasons.iter().map(|reason| (Unverifiable, Some(*reason))).collect::<Vec<_>>()
        );
    }
}
