//! Declares the guest's vsock connections to the host.

use std::os::fd::AsFd;

use anyhow::Result;
use aya::{
    Ebpf,
    maps::{Array, MapData, RingBuf},
};
use crosswitness_common::{
    frame::{Frame, source},
    process::VsockConnect,
    proto::Proto,
};
use crosswitness_kernel::{
    configure, drain, loader, objects, take_map, text,
    tracefs::{self, Format},
};
use rustix::event::{PollFd, PollFlags};

use crate::outbox::Outbox;

const TRACEPOINT: &str = "virtio_transport_alloc_pkt";

pub(crate) struct Vsock {
    connects: RingBuf<MapData>,
    dropped: Array<MapData, u64>,
    reported: u64,
    _programs: Ebpf,
}

impl Vsock {
    pub(crate) fn attach() -> Result<Self> {
        let offsets = Format::vsock_offsets(TRACEPOINT)?;
        let mut object = loader().load(objects::GUEST_VSOCK)?;
        configure(&mut object, "OFFSETS", offsets)?;
        tracefs::attach(&mut object, "vsock", TRACEPOINT)?;
        let (connects, dropped) =
            (take_map(&mut object, "CONNECTS")?, take_map(&mut object, "DROPPED")?);
        Ok(Self { connects, dropped, reported: 0, _programs: object })
    }

    pub(crate) fn interest(&self) -> PollFd<'_> {
        PollFd::from_borrowed_fd(self.connects.as_fd(), PollFlags::IN)
    }

    pub(crate) fn collect(&mut self, outbox: &mut Outbox) -> Result<Vec<Frame>> {
        let dropped = self.dropped.get(&0, 0)?;
        outbox.dropped += dropped - std::mem::replace(&mut self.reported, dropped);
        let declare = |connect: VsockConnect| Frame {
            proto: Some(Proto::Vsock.to_string()),
            dst_port: Some(connect.dst_port),
            src_port: Some(connect.src_port),
            ..crate::frame(source::CONNECT, connect.task.pid, &text(&connect.task.comm))
        };
        // The channel needs no declaration, and each redial would make another.
        // A bridge to the proxy declares its own, with their true processes and destinations.
        let others = |connect: &VsockConnect| {
            connect.dst_port != crosswitness_common::frame::PORT
                && text(&connect.task.comm) != crate::gateway::DECLARING_THREAD
        };
        Ok(drain(&mut self.connects).into_iter().filter(others).map(declare).collect())
    }
}
