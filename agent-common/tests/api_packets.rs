//! The kernel's packet parser, run in user space, against etherparse.

use std::net::IpAddr;

use crosswitness_common::{
    flow::shape,
    packet::{Packet, fragment},
    plain, slot,
};
use etherparse::{
    IpHeaders, IpNumber, Ipv4Header, Ipv6Extensions, Ipv6Header, Ipv6RawExtHeader, NetSlice,
    PacketBuilder, SlicedPacket, TcpOptionElement, TransportSlice, VlanId,
};
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

fn parse(frame: &[u8], from_guest: bool) -> Packet {
    let mut packet = Packet::new(from_guest, 0);
    packet.read_ethernet(frame);
    packet
}

fn frame() -> impl Strategy<Value = Vec<u8>> {
    let choices = (0..3u8, any::<bool>(), 0..4usize, 0..3u8);
    (choices, any::<[[u8; 16]; 2]>(), any::<[u16; 2]>(), vec(any::<u8>(), 0..40), 0..20usize)
        .prop_map(|((vlans, v6, options, transport), [from, to], [a, b], payload, padding)| {
            let headers = if v6 {
                let header = Ipv6Header { source: from, destination: to, ..Default::default() };
                let raw = |units: usize| {
                    Ipv6RawExtHeader::new_raw(IpNumber(0), &vec![0; 6 + 8 * units]).unwrap()
                };
                let extensions = Ipv6Extensions {
                    hop_by_hop_options: (options > 0).then(|| raw(0)),
                    destination_options: (options > 1).then(|| raw(options)),
                    ..Default::default()
                };
                IpHeaders::Ipv6(header, extensions)
            } else {
                let [source, destination] =
                    [from, to].map(|address| *address.first_chunk().unwrap());
                let options = vec![1; 4 * options][..].try_into().unwrap();
                IpHeaders::Ipv4(
                    Ipv4Header { source, destination, options, ..Default::default() },
                    Default::default(),
                )
            };
            let (ethernet, id) =
                (PacketBuilder::ethernet2([1; 6], [2; 6]), |id| VlanId::try_new(id).unwrap());
            let ip = match vlans {
                0 => ethernet.ip(headers),
                1 => ethernet.single_vlan(id(7)).ip(headers),
                _ => ethernet.double_vlan(id(7), id(9)).ip(headers),
            };
            let mut frame = Vec::new();
            match (transport, v6) {
                (0, _) => ip
                    .tcp(a, b, 77, 9)
                    .options(&vec![TcpOptionElement::Noop; 4 * options])
                    .unwrap()
                    .write(&mut frame, &payload),
                (1, _) => ip.udp(a, b).write(&mut frame, &payload),
                (_, false) => ip.icmpv4_echo_request(a, b).write(&mut frame, &payload),
                (_, true) => ip.icmpv6_echo_request(a, b).write(&mut frame, &payload),
            }
            .unwrap();
            frame.extend(vec![0; padding]);
            frame
        })
}

/// Where etherparse finds a whole TCP or UDP packet, we must find the same one.
fn agree(frame: &[u8]) -> Result<(), TestCaseError> {
    let ours = parse(frame, true);
    let Ok(theirs) = SlicedPacket::from_ethernet(frame) else { return Ok(()) };
    let (from, to, carried): (IpAddr, IpAddr, _) = match &theirs.net {
        Some(NetSlice::Ipv4(ip)) if ip.extensions().is_empty() => (
            ip.header().source_addr().into(),
            ip.header().destination_addr().into(),
            ip.payload().payload.len(),
        ),
        Some(NetSlice::Ipv6(ip)) => (
            ip.header().source_addr().into(),
            ip.header().destination_addr().into(),
            ip.payload().payload.len(),
        ),
        _ => return Ok(()),
    };
    let (ports, header) = match &theirs.transport {
        Some(TransportSlice::Tcp(tcp)) => {
            ((tcp.source_port(), tcp.destination_port()), tcp.header_len())
        }
        Some(TransportSlice::Udp(udp)) => ((udp.source_port(), udp.destination_port()), 8),
        _ => return Ok(()),
    };
    prop_assert_eq!(
        (ours.key.guest_ip(), ours.key.remote_ip()),
        (Some(from.to_canonical()), Some(to.to_canonical()))
    );
    prop_assert_eq!((ours.key.guest_port, ours.key.remote_port), ports);
    prop_assert_eq!(ours.payload as usize, carried - header);
    let vlans: Vec<u16> =
        theirs.vlan_ids().iter().map(|id| id.value()).filter(|id| *id != 0).collect();
    prop_assert_eq!(ours.key.vlans.into_iter().filter(|id| *id != 0).collect::<Vec<_>>(), vlans);
    Ok(())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 20_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn well_formed_frames_read_as_etherparse_reads_them(frame in frame()) {
        prop_assert!(SlicedPacket::from_ethernet(&frame).unwrap().transport.is_some());
        let packet = parse(&frame, true);
        prop_assert_eq!((packet.key.shape, packet.fragment), (shape::ORDINARY, fragment::WHOLE));
        agree(&frame)?;
    }

    #[test]
    fn damaged_frames_do_too_and_always_get_a_key(
        mut frame in frame(),
        changes in vec((12..90usize, any::<u8>()), 1..4),
        length in 0..400usize,
    ) {
        for (at, byte) in changes {
            frame.get_mut(at).into_iter().for_each(|old| *old = byte);
        }
        frame.truncate(length);
        agree(&frame)?;
        prop_assert!(parse(&frame, false).payload as usize <= frame.len());
    }
}

#[test]
fn only_real_housekeeping_is_exempt() {
    let ethernet = || PacketBuilder::ethernet2([1; 6], [2; 6]);
    let dhcp = |to: [u8; 4], cookie: bool| {
        let (mut body, mut frame) = (vec![0; 236], Vec::new());
        body.extend(if cookie { [0x63, 0x82, 0x53, 0x63] } else { [0; 4] });
        ethernet().ipv4([0; 4], to, 64).udp(68, 67).write(&mut frame, &body).unwrap();
        frame
    };
    let icmpv6 = |to: &str, kind: u8, hops: u8, size: usize| {
        let (to, mut frame) = (to.parse::<std::net::Ipv6Addr>().unwrap().octets(), Vec::new());
        ethernet()
            .ipv6([0; 16], to, hops)
            .icmpv6_raw(kind, 0, [0; 4])
            .write(&mut frame, &vec![0; size])
            .unwrap();
        frame
    };
    let arp = |size: usize| [&[0; 12][..], &[8, 6], &vec![0; size]].concat();
    for (index, (frame, exempt)) in [
        (dhcp([255; 4], false), true),
        (dhcp([10, 0, 0, 1], true), true),
        (dhcp([10, 0, 0, 1], false), false),
        (dhcp([198, 18, 0, 1], true), false),
        (icmpv6("ff02::2", 133, 255, 8), true),
        (icmpv6("ff02::16", 143, 1, 400), true),
        (icmpv6("2001:db8::1", 135, 255, 24), true),
        (icmpv6("2001:db8::1", 135, 64, 24), false),
        (icmpv6("2001:db8::1", 135, 255, 1000), false),
        (icmpv6("2001:db8::1", 143, 255, 24), false),
        (icmpv6("ff02::1", 128, 255, 8), false),
        (arp(28), true),
        (arp(1000), false),
    ]
    .into_iter()
    .enumerate()
    {
        assert_eq!(parse(&frame, true).key.shape == shape::HOUSEKEEPING, exempt, "case {index}");
    }
}

struct InMemory<'a>(&'a [u8]);

impl InMemory<'_> {
    fn at<const N: usize>(&self, offset: usize) -> [u8; N] {
        *self.0[offset..].first_chunk().unwrap()
    }
}

impl plain::Linear for InMemory<'_> {
    fn size(&self) -> u32 {
        self.0.len() as u32
    }

    fn holds(&self, bytes: usize) -> bool {
        self.0.len() >= bytes
    }

    fn u16_at(&self, offset: usize) -> u16 {
        u16::from_le_bytes(self.at(offset))
    }

    fn u32_at(&self, offset: usize) -> u32 {
        u32::from_le_bytes(self.at(offset))
    }

    fn u64_at(&self, offset: usize) -> u64 {
        u64::from_le_bytes(self.at(offset))
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 20_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_short_way_reads_a_packet_as_the_long_way_does_or_not_at_all(
        (v6, tcp, from_guest) in any::<(bool, bool, bool)>(),
        (addresses, numbers, vlan) in any::<([[u8; 16]; 2], [u32; 2], u16)>(),
        ports in [prop_oneof![Just(68u16), Just(546), any::<u16>()].boxed(), prop_oneof![Just(67u16), Just(547), Just(53), any::<u16>(), any::<u16>()].boxed()],
        changes in vec((12..74usize, any::<u8>()), 0..3),
        (payload, cut) in (0..300usize, prop_oneof![Just(1000usize), 0..90usize]),
    ) {
        let ([from, to], ethernet) = (addresses, PacketBuilder::ethernet2([1; 6], [2; 6]));
        let ip = if v6 { ethernet.ipv6(from, to, 64) } else { ethernet.ipv4(*from.first_chunk().unwrap(), *to.first_chunk().unwrap(), 64) };
        let mut frame = Vec::new();
        match tcp {
            true => ip.tcp(ports[0], ports[1], numbers[0], 9).ack(numbers[1]).write(&mut frame, &vec![0; payload]),
            false => ip.udp(ports[0], ports[1]).write(&mut frame, &vec![0; payload]),
        }.unwrap();
        let ordinary = changes.is_empty() && cut == 1000 && ports.iter().all(|port| *port > 1024);
        for (at, byte) in changes {
            frame.get_mut(at).into_iter().for_each(|old| *old = byte);
        }
        frame.truncate(cut);
        let mut long = Packet::new(from_guest, vlan);
        long.key.link = 77;
        long.read_ethernet(&frame[..]);
        match plain::read(&InMemory(&frame), from_guest, 77, vlan) {
            Some(short) => {
                prop_assert_eq!(short, (*slot::words(&long.key), long.segment()));
                prop_assert!(long.fragment == fragment::WHOLE && long.key.remote_port != 53);
            }
            None => prop_assert!(!ordinary),
        }
    }
}
