//! In a guest: remembers which process is behind each outgoing flow.
//!
//! The interface, where flows are counted, no longer knows a packet's socket. So these hooks on
//! the root cgroup note the owner while it is known. All of them allow what they see.
#![no_std]
#![no_main]

use aya_ebpf::{
    EbpfContext,
    helpers::generated::{bpf_get_socket_cookie, bpf_ktime_get_ns},
    macros::{cgroup_skb, cgroup_sock, cgroup_sock_addr, map},
    maps::LruHashMap,
    programs::{SkBuffContext, SockAddrContext, SockContext},
};
use crosswitness_common::{
    flow::{FlowKey, TCP},
    packet::{Packet, fragment},
    process::{Owner, OwnerKey, Task},
};
use crosswitness_ebpf::{Skb, current_task};

crosswitness_ebpf::object!();

const ALLOW: i32 = 1;
const REFRESH_NS: u64 = 1_000_000_000;

// An evicted entry costs a flow its process name, never its declaration.
#[map]
static SOCKETS: LruHashMap<u64, Task> = LruHashMap::with_max_entries(4096, 0);
#[map]
static OWNERS: LruHashMap<OwnerKey, Owner> = LruHashMap::with_max_entries(8192, 0);

#[inline(always)]
fn claim(context: &impl EbpfContext) -> i32 {
    // SAFETY: it is this program's context.
    let cookie = unsafe { bpf_get_socket_cookie(context.as_ptr()) };
    let _ = SOCKETS.insert(cookie, current_task(), 0);
    ALLOW
}

#[cgroup_sock(sock_create)]
fn sock_create(context: SockContext) -> i32 {
    claim(&context)
}

// A socket may be used by another process than the one that made it.
#[cgroup_sock_addr(connect4)]
fn connect4(context: SockAddrContext) -> i32 {
    claim(&context)
}

#[cgroup_sock_addr(connect6)]
fn connect6(context: SockAddrContext) -> i32 {
    claim(&context)
}

#[cgroup_sock_addr(sendmsg4)]
fn sendmsg4(context: SockAddrContext) -> i32 {
    claim(&context)
}

#[cgroup_sock_addr(sendmsg6)]
fn sendmsg6(context: SockAddrContext) -> i32 {
    claim(&context)
}

#[cgroup_skb(egress)]
fn egress(context: SkBuffContext) -> i32 {
    // SAFETY: it is this program's context.
    let (skb, cookie) =
        unsafe { (Skb::new(context.as_ptr()), bpf_get_socket_cookie(context.as_ptr())) };
    let mut packet = Packet::new(true, 0);
    if parse(&skb, &mut packet)
        && packet.fragment != fragment::LATER
        && (packet.key.proto != TCP || packet.is_syn())
    {
        note_owner(cookie, &packet.key);
    }
    ALLOW
}

// Apart from the parser, because all calls in a chain share 512 bytes of stack.
#[inline(never)]
fn note_owner(cookie: u64, key: &FlowKey) {
    let exact = OwnerKey::exact(key);
    // SAFETY: the kernel keeps a map value's memory valid until the program returns, and the clock
    // helper has no preconditions.
    let (task, known, now) =
        unsafe { (SOCKETS.get(cookie), OWNERS.get(exact), bpf_ktime_get_ns()) };
    let Some(task) = task else { return };
    if known.is_none_or(|known| known.task.pid != task.pid || now - known.time_ns > REFRESH_NS) {
        let owner = Owner { time_ns: now, task: *task, padding: 0 };
        let _ = OWNERS.insert(exact, owner, 0);
        let _ = OWNERS.insert(OwnerKey::by_destination(key), owner, 0);
        let _ = OWNERS.insert(OwnerKey::by_source_port(key), owner, 0);
    }
}

#[inline(never)]
fn parse(skb: &Skb, packet: &mut Packet) -> bool {
    packet.read_ip(skb).is_some()
}
