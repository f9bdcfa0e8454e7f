//! One VM's two joins. Network and vsock connections have different witnesses, and so different
//! gaps.

use crosswitness_common::proto::Proto;
use crosswitness_evidence::seal::EventId;

use super::{
    Join, Judgement, Settings,
    input::{Counts, Flow, FlowRef, Gap, Input, Opening, Time, Tuple, Variant},
};

pub(crate) struct Joins {
    pub(crate) net: Join,
    pub(crate) vsock: Join,
    openings: u32,
}

impl Joins {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self { net: Join::new(settings.clone()), vsock: Join::new(settings.clone()), openings: 0 }
    }

    /// Tells the join that it concerns. A gap in witnessing is taken to be the TAPs'.
    pub(crate) fn observe(&mut self, now: Time, input: Input) -> Vec<Judgement> {
        let proto = match &input {
            Input::Opened(flow) => Some(flow.tuple.proto),
            Input::Declared(declaration) => Some(declaration.tuple.proto),
            Input::Context(..) | Input::Gap(Gap::Channel | Gap::Overflow, _) => {
                // These give no verdict.
                self.vsock.observe(now, input.clone());
                None
            }
            _ => None,
        };
        self.of(proto).observe(now, input)
    }

    /// A connection that the guest opened, and of which we will learn nothing more.
    pub(crate) fn observe_opening(
        &mut self,
        now: Time,
        event: EventId,
        tuple: Tuple,
        allowed: bool,
    ) -> Vec<Judgement> {
        self.openings = self.openings.wrapping_add(1);
        // From the top down, since the TAPs' flows are numbered from the bottom up.
        let flow = FlowRef(u64::MAX - u64::from(self.openings));
        let is_stream = matches!(tuple.proto, Proto::TCP | Proto::Vsock);
        let opened = Flow {
            flow,
            event,
            tuple,
            guest_addr: None,
            path: (0, [0; 2]),
            variant: Variant::default(),
            opening: if is_stream { Opening::Syn(self.openings) } else { Opening::Plain },
            by_guest: true,
            allowed,
        };
        let join = self.of(Some(tuple.proto));
        let verdicts = join.observe(now, Input::Opened(opened));
        join.observe(now, Input::Closed(flow, Counts { past_syn: true, ..Counts::default() }));
        verdicts
    }

    pub(crate) fn next_deadline(&mut self) -> Option<Time> {
        self.net.next_deadline().into_iter().chain(self.vsock.next_deadline()).min()
    }

    pub(crate) fn expire(&mut self, now: Time) -> Vec<Judgement> {
        [self.net.expire(now), self.vsock.expire(now)].concat()
    }

    pub(crate) fn finish(&mut self, now: Time, goes_on: bool) -> Vec<Judgement> {
        [self.net.finish(now, goes_on), self.vsock.finish(now, goes_on)].concat()
    }

    fn of(&mut self, proto: Option<Proto>) -> &mut Join {
        if proto == Some(Proto::Vsock) { &mut self.vsock } else { &mut self.net }
    }
}
