//! The verdict table, one rule a test.

use crosswitness_evidence::verdict::{ByteCheck, Context, Reason::*, Verdict::*};

use super::{input::*, rig::*, *};

#[test]
fn a_declared_and_witnessed_connection_is_corroborated_at_once_and_cites_both() {
    let mut vm = Vm::new();
    let flow = vm.open(tcp(40112, 10));
    vm.pass(2000);
    let declaration = vm.declare(tcp(40112, 10));
    let [judgement] = &vm.verdicts[..] else { panic!() };
    assert_eq!(
        (&judgement.declared[..], &judgement.witnessed[..]),
        (&[declaration][..], &[flow.event][..])
    );
    assert_eq!(judgement.process.as_ref().unwrap().comm, "curl");
    vm.gives(&[Corroborated]);
}

#[test]
fn sides_further_apart_than_the_window_do_not_match() {
    let mut vm = Vm::new();
    vm.declare(tcp(1, 10));
    vm.pass(2001);
    vm.open(tcp(1, 10));
    vm.gives(&[Unwitnessed, Undeclared]);
}

#[test]
fn the_same_source_port_with_another_destination_is_contradicted() {
    let mut vm = Vm::new();
    vm.declare(tcp(1, 10));
    vm.open(tcp(1, 66));
    vm.gives(&[Contradicted]);
    assert_eq!(vm.verdicts[0].connection, tcp(1, 66).connection());
    assert_eq!(vm.verdicts[0].declared_connection, Some(tcp(1, 10).connection()));
}

#[test]
fn a_declaration_whose_own_flow_comes_late_contradicts_nothing() {
    let mut vm = Vm::new();
    vm.open(udp(1, 66));
    vm.pass(1900);
    vm.declare(udp(1, 10));
    vm.pass(1900);
    vm.open(udp(1, 10));
    vm.gives(&[Corroborated, Undeclared]);
}

#[test]
fn ten_connections_and_one_declaration_leave_nine_undeclared() {
    let mut vm = Vm::new();
    vm.declare(tcp(0, 10));
    let flows: Vec<Flow> = (1..=10).map(|port| vm.open(tcp(port, 10))).collect();
    vm.gives(&[&[Corroborated][..], &[Undeclared; 9]].concat());
    assert_eq!(vm.verdicts[0].witnessed, [flows[0].event]);
}

#[test]
fn a_portless_declaration_leaves_a_flow_to_the_one_that_names_its_port() {
    let mut vm = Vm::new();
    vm.declare(tcp(0, 10));
    vm.pass(1900);
    vm.open(tcp(7, 10));
    vm.pass(1900);
    let named = vm.declare(tcp(7, 10));
    vm.gives(&[Corroborated, Unwitnessed]);
    assert_eq!(vm.verdicts[0].declared, [named]);
}

#[test]
fn a_second_declaration_needs_a_second_connection() {
    for tuple in [tcp(1, 10), udp(1, 10)] {
        let mut vm = Vm::new();
        vm.open(tuple);
        vm.declare(tuple);
        vm.declare(tuple);
        vm.gives(&[Corroborated, Unwitnessed]);
    }
}

#[test]
fn a_late_syn_retransmission_is_the_same_connection_and_a_reused_port_pair_a_new_one() {
    let mut vm = Vm::new();
    vm.declare(tcp(1, 10));
    let first = vm.open(tcp(1, 10));
    vm.pass(31_000);
    vm.close(&first);
    let again = vm.open_as(tcp(1, 10), |flow| flow.opening = first.opening);
    vm.gives(&[Corroborated]);
    vm.send(&again, 10);
    vm.close(&again);
    vm.open_as(tcp(1, 10), |flow| flow.opening = first.opening);
    vm.gives(&[Corroborated, Undeclared]);
}

#[test]
fn a_syn_that_repeats_a_refused_one_is_a_retry_only_at_once() {
    for (pause, declared, expected) in [
        (100, false, &[Corroborated][..]),
        (100, true, &[Corroborated; 2]),
        (1500, false, &[Corroborated, Undeclared]),
    ] {
        let mut vm = Vm::new();
        vm.declare(tcp(1, 10));
        let first = vm.open(tcp(1, 10));
        vm.tell(Input::Closed(first.flow, Counts { ended: true, ..Counts::default() }));
        vm.pass(pause);
        vm.open_as(tcp(1, 10), |flow| flow.opening = first.opening);
        declared.then(|| vm.declare(tcp(1, 10)));
        vm.gives(expected);
    }
}

#[test]
fn what_got_no_verdict_or_was_refused_covers_nothing_else() {
    let mut vm = Vm::new();
    vm.open_as(tuple(Proto::Ip(58), 0, 10, 0), |flow| flow.variant.shape = Shape::Housekeeping);
    vm.open_as(tuple(Proto::Ip(58), 0, 10, 0), |flow| flow.variant.shape = Shape::IcmpError);
    let knock = vm.open_as(tcp(1, 11), |flow| flow.by_guest = false);
    vm.tell(Input::Closed(
        knock.flow,
        Counts { ended: true, guest_refused: true, ..Counts::default() },
    ));
    vm.open_as(tcp(1, 11), |flow| flow.opening = Opening::Plain);
    vm.gives(&[Undeclared; 2]);
}

#[test]
fn a_second_hello_does_not_spare_a_connection_the_byte_check() {
    let mut vm = Vm::new();
    vm.tell(Input::Hello { promises: true });
    let flow = vm.open(tcp(1, 10));
    vm.send(&flow, 100_000);
    vm.pass(500);
    vm.tell(Input::Hello { promises: true });
    vm.declare(tcp(1, 10));
    vm.declare_close(tcp(1, 10), 1);
    vm.gives(&[Corroborated, Contradicted]);
}

#[test]
fn a_connection_that_was_silent_for_hours_needs_no_second_declaration() {
    for tuple in [tcp(1, 10), udp(1, 10)] {
        let mut vm = Vm::new();
        vm.declare(tuple);
        let flow = vm.open(tuple);
        vm.send(&flow, 10);
        vm.close(&flow);
        vm.pass(5 * 3_600_000);
        vm.open_as(tuple, |flow| flow.opening = Opening::Plain);
        vm.gives(&[Corroborated]);
    }
}

#[test]
fn a_udp_port_pair_used_after_its_declared_close_is_a_new_connection() {
    let mut vm = Vm::new();
    vm.declare(udp(1, 10));
    let flow = vm.open(udp(1, 10));
    vm.close(&flow);
    vm.declare_close(udp(1, 10), 0);
    vm.pass(3000);
    vm.open(udp(1, 10));
    vm.gives(&[Corroborated, Undeclared]);
}

#[test]
fn a_new_udp_socket_on_a_flow_that_is_still_open_is_corroborated_only_if_it_sends() {
    let mut vm = Vm::new();
    vm.declare(udp(1, 10));
    let flow = vm.open(udp(1, 10));
    vm.send(&flow, 10);
    vm.pass(5000);
    vm.declare(udp(1, 10));
    vm.pass(5000);
    vm.declare(udp(1, 10));
    vm.send(&flow, 10);
    vm.gives(&[Corroborated, Unwitnessed, Corroborated]);
}

#[test]
fn a_restarted_declarer_may_declare_a_connection_midstream() {
    let mut vm = Vm::new();
    vm.declare(tcp(1, 10));
    let flow = vm.open(tcp(1, 10));
    vm.pass(60_000);
    vm.send(&flow, 10);
    vm.declare_as(tcp(1, 10), |declaration| declaration.midstream = true);
    vm.gives(&[Corroborated, Corroborated]);
}

#[test]
fn flows_are_not_expected_until_a_hello_promises_them_and_no_hello_takes_that_back() {
    let mut vm = Vm::with(|settings| settings.expected = false);
    vm.open(tcp(1, 10));
    vm.pass(500);
    vm.tell(Input::Hello { promises: true });
    vm.tell(Input::Hello { promises: false });
    vm.open(tcp(2, 10));
    assert_eq!(vm.outcome(), [(Unverifiable, Some(NotExpected)), (Undeclared, None)]);
}

#[test]
fn what_the_guest_does_to_its_declarer_is_context_and_no_excuse() {
    let mut vm = Vm::new();
    vm.tell(Input::Hello { promises: false });
    vm.tell(Input::Context(Context::GuestDisconnected, true));
    vm.open(tcp(1, 10));
    vm.pass(100);
    vm.tell(Input::Context(Context::GuestReportedDrops, false));
    vm.gives(&[Undeclared]);
    assert_eq!(vm.verdicts[0].context, [Context::GuestDisconnected, Context::GuestReportedDrops]);
}

#[test]
fn inbound_connections_their_replies_and_housekeeping_need_no_declaration() {
    let mut vm = Vm::new();
    let inbound = vm.open_as(udp(1, 10), |flow| flow.by_guest = false);
    vm.open_as(udp(1, 10), |flow| flow.path.0 = 2);
    vm.open_as(tuple(Proto::Ip(1), 0, 10, 0), |flow| flow.variant.shape = Shape::IcmpError);
    vm.open_as(tuple(Proto::Ip(58), 0, 1, 0), |flow| flow.variant.shape = Shape::Housekeeping);
    vm.close(&inbound);
    let lease = vm.open_as(tuple(Proto::UDP, 68, 9, 67), |flow| {
        (flow.by_guest, flow.guest_addr) = (false, None)
    });
    vm.close(&lease);
    vm.pass(3_600_000);
    vm.open(lease.tuple);
    vm.gives(&[]);
}

#[test]
fn an_allowed_connection_may_be_declared_and_need_not_be() {
    let mut vm = Vm::new();
    vm.declare(tcp(0, 10));
    (1..=2).for_each(|port| _ = vm.open_as(tcp(port, 10), |flow| flow.allowed = true));
    vm.gives(&[Corroborated]);
}

#[test]
fn every_other_shape_of_packet_is_judged() {
    let mut vm = Vm::new();
    vm.open_as(tcp(1, 10), |flow| flow.opening = Opening::Plain);
    vm.open_as(tuple(Proto::Ip(1), 0, 11, 0), |flow| flow.variant.shape = Shape::IcmpError);
    vm.open_as(tuple(Proto::UDP, 0, 12, 0), |flow| flow.variant.shape = Shape::Fragment);
    vm.open_as(tuple(Proto::TCP, 0, 13, 0), |flow| flow.variant.shape = Shape::Malformed);
    vm.open(Tuple { remote: None, ..tuple(Proto::Ether(0x88b5), 0, 0, 0) });
    vm.gives(&[Undeclared; 5]);
}

#[test]
fn a_fragment_that_overtook_its_first_belongs_to_that_connection() {
    let mut vm = Vm::new();
    vm.open_as(tuple(Proto::UDP, 0, 10, 0), |flow| {
        (flow.variant.shape, flow.opening) = (Shape::Fragment, Opening::Fragment(9))
    });
    vm.open_as(udp(1, 10), |flow| flow.opening = Opening::Fragment(9));
    vm.declare(udp(1, 10));
    vm.gives(&[Corroborated]);
}

#[test]
fn loopback_and_metadata_destinations_are_not_observable_unless_they_are_seen() {
    let to = |address: [u8; 4]| Tuple { remote: Some(address.into()), ..tcp(1, 0) };
    let mut vm = Vm::new();
    vm.declare(to([127, 0, 0, 1]));
    vm.declare(to([169, 254, 169, 254]));
    vm.cannot_verify(&[NotObservable; 2]);
    let mut vm = Vm::new();
    vm.declare(to([169, 254, 169, 254]));
    vm.open(to([169, 254, 169, 254]));
    vm.gives(&[Corroborated]);
}

#[test]
fn a_gap_excuses_only_the_side_that_it_could_have_hidden() {
    for (gap, for_declaration, for_flow) in [
        (Gap::Blind, Some(WitnessGap), None),
        (Gap::Missed, Some(WitnessGap), None),
        (Gap::Predates, Some(PredatesAttach), None),
        (Gap::Unobservable, Some(NotObservable), None),
        (Gap::Channel, None, Some(ChannelGap)),
        (Gap::Overflow, Some(GuestOverflow), Some(GuestOverflow)),
    ] {
        let mut vm = Vm::new();
        vm.declare(tcp(1, 10));
        vm.open(tcp(2, 10));
        vm.pass(100);
        vm.tell(Input::Gap(gap, false));
        vm.pass(2100);
        vm.declare(tcp(3, 10));
        vm.open(tcp(4, 10));
        let reasons: Vec<_> = vm.outcome().into_iter().map(|(_, reason)| reason).collect();
        assert_eq!(reasons, [for_declaration, for_flow, None, None], "{gap:?}");
    }
}

#[test]
fn connections_older_than_the_attach_are_not_held_against_the_guest() {
    let mut vm = Vm::new();
    vm.tell(Input::Gap(Gap::Predates, false));
    vm.tell(Input::StillOpen(udp(1, 10)));
    vm.pass(20_000);
    vm.declare_as(udp(2, 10), |declaration| declaration.buffered = true);
    vm.pass(20_000);
    vm.open(udp(1, 10));
    vm.open(udp(2, 10));
    vm.open_as(tcp(3, 10), |flow| flow.opening = Opening::Plain);
    vm.cannot_verify(&[PredatesAttach; 4]);
}

#[test]
fn claims_of_age_count_for_nothing_when_the_host_saw_everything() {
    let mut vm = Vm::new();
    vm.tell(Input::StillOpen(udp(1, 10)));
    vm.open(udp(1, 10));
    vm.declare_as(udp(2, 10), |declaration| declaration.buffered = true);
    vm.gives(&[Undeclared, Unwitnessed]);
}

#[test]
fn overrunning_the_waiting_room_is_a_finding() {
    let mut vm = Vm::with(|settings| settings.limit = 2);
    (1..=3).for_each(|port| _ = vm.declare(tcp(port, 10)));
    assert!(vm.verdicts[0].is_finding());
    vm.cannot_verify(&[GuestOverflow; 3]);
}

#[test]
fn byte_counts_that_cannot_fit_give_a_second_verdict() {
    for (declared, fits) in
        [(100_000, true), (95_000, true), (105_000, true), (10, false), (1 << 40, false)]
    {
        for (port, flow_closes) in [(1, true), (1, false), (0, true)] {
            let mut vm = Vm::new();
            vm.declare(tcp(port, 10));
            let flow = vm.open(tcp(1, 10));
            vm.send(&flow, 100_000);
            vm.declare_close(tcp(1, 10), declared);
            if flow_closes {
                vm.close(&flow);
            }
            vm.gives(&[Corroborated, Contradicted][..if fits { 1 } else { 2 }]);
            let check = vm.verdicts.last().unwrap().bytes.and_then(|bytes| bytes.tx);
            assert_eq!(
                check,
                (!fits).then_some(ByteCheck { at_least: 100_000, at_most: 100_108, declared })
            );
        }
    }
}

#[test]
fn sending_on_after_a_declared_close_is_contradicted() {
    let mut vm = Vm::new();
    vm.declare(udp(1, 10));
    let flow = vm.open(udp(1, 10));
    vm.declare_close(udp(1, 10), 0);
    vm.gives(&[Corroborated]);
    vm.send(&flow, 100_000);
    vm.close(&flow);
    vm.gives(&[Corroborated, Contradicted]);
}

#[test]
fn bytes_are_not_compared_across_a_gap() {
    let mut vm = Vm::new();
    vm.declare(tcp(1, 10));
    vm.open(tcp(1, 10));
    vm.pass(10);
    vm.tell(Input::Gap(Gap::Missed, false));
    vm.declare_close(tcp(1, 10), 1 << 30);
    vm.gives(&[Corroborated]);
}

#[test]
fn stopping_inside_the_window_accuses_nobody() {
    let mut vm = Vm::new();
    vm.open(tcp(1, 10));
    vm.declare(tcp(2, 11));
    vm.declare(tcp(0, 12));
    vm.open(tcp(3, 12));
    let verdicts: Vec<_> =
        vm.join.finish(vm.now, true).iter().map(|j| (j.verdict, j.reason)).collect();
    assert_eq!(
        verdicts,
        [(Unverifiable, Some(ChannelGap)), (Unverifiable, Some(WitnessGap)), (Corroborated, None)]
    );
}

#[test]
fn nothing_is_kept_of_connections_that_are_over() {
    let mut vm = Vm::with(|settings| settings.limit = 50);
    for port in 1..=500 {
        vm.declare(udp(port, 10));
        let flow = vm.open(udp(port, 10));
        vm.close(&flow);
        vm.declare_close(udp(port, 10), 0);
        assert!(vm.join.accounts.len() <= 50);
    }
    vm.pass(600_000);
    assert_eq!((vm.join.accounts.len(), vm.join.timers.len()), (0, 0));
}
