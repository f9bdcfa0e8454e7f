//! The join against a naive model that sees the whole history at once.

use crosswitness_evidence::verdict::Verdict;
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use super::{
    input::{Opening, Tuple},
    rig::{Vm, WINDOW, tuple},
    *,
};

const WINDOW_MS: u64 = WINDOW.as_millis() as u64;

#[derive(Clone, Copy, Debug)]
struct Item {
    at: u64,
    is_flow: bool,
    tuple: Tuple,
}

/// The verdict, the declaration and the flow, the last two as indices into the history.
type Outcome = (Verdict, Option<usize>, Option<usize>);

/// Few ports and hosts, so that they collide.
fn history(span: u64) -> impl Strategy<Value = Vec<Item>> {
    let item =
        (0..span, any::<bool>(), 0..4u32, 0..3u8).prop_map(|(at, is_flow, port, host)| Item {
            at,
            is_flow,
            tuple: tuple(Proto::TCP, if is_flow { port.max(1) } else { port }, host, 443),
        });
    vec(item, 0..24).prop_map(|mut items| {
        items.sort_by_key(|item| item.at);
        items
    })
}

fn by_join(history: &[Item]) -> Vec<Outcome> {
    let mut vm = Vm::new();
    let mut events = Vec::new();
    let mut now = 0;
    for item in history {
        vm.pass(item.at - std::mem::replace(&mut now, item.at));
        events.push(if item.is_flow { vm.open(item.tuple).event } else { vm.declare(item.tuple) });
    }
    vm.pass(3 * WINDOW_MS);
    let index = |cited: &[EventId]| {
        cited.first().map(|id| events.iter().position(|event| event == id).unwrap())
    };
    vm.verdicts.iter().map(|j| (j.verdict, index(&j.declared), index(&j.witnessed))).collect()
}

/// Three passes over all pairs: named ports, then portless declarations, then contradictions.
fn by_model(history: &[Item]) -> Vec<Outcome> {
    type Rule = fn(Tuple, Tuple) -> bool;
    let rules: [(Verdict, Rule); 3] = [
        (Verdict::Corroborated, |declared, seen| declared == seen),
        (Verdict::Corroborated, |declared, seen| declared == seen.portless()),
        (Verdict::Contradicted, |declared, seen| declared.guest_port == seen.guest_port),
    ];
    let mut left: Vec<usize> = (0..history.len()).collect();
    let mut outcomes = Vec::new();
    for (verdict, rule) in rules {
        for flow in left.clone().into_iter().filter(|index| history[*index].is_flow) {
            let fits = |other: &Item| {
                other.at.abs_diff(history[flow].at) <= WINDOW_MS
                    && rule(other.tuple, history[flow].tuple)
            };
            if let Some(&declaration) =
                left.iter().find(|index| !history[**index].is_flow && fits(&history[**index]))
            {
                left.retain(|index| ![flow, declaration].contains(index));
                outcomes.push((verdict, Some(declaration), Some(flow)));
            }
        }
    }
    outcomes.extend(left.into_iter().map(|index| match history[index].is_flow {
        true => (Verdict::Undeclared, None, Some(index)),
        false => (Verdict::Unwitnessed, Some(index), None),
    }));
    outcomes
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.into_iter().collect();
    items.sort();
    items
}

/// One connection of an honest guest, with the liberties that such a guest may take.
#[derive(Clone, Debug)]
struct Honest {
    at: u64,
    udp: bool,
    host: u8,
    names_port: bool,
    /// The declaration comes this long after the flow, less a window.
    skew: u64,
    bytes: u64,
    /// It falls silent for long enough that the host closes its flow, and then goes on.
    pauses: bool,
}

fn honest() -> impl Strategy<Value = Honest> {
    (WINDOW_MS..10_000, any::<[bool; 3]>(), 0..3u8, 0..=2 * WINDOW_MS, 0..200_000u64).prop_map(
        |(at, [udp, names_port, pauses], host, skew, bytes)| Honest {
            at,
            udp,
            host,
            names_port,
            skew,
            bytes,
            pauses,
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_join_agrees_with_the_model(history in history(4 * WINDOW_MS)) {
        prop_assert_eq!(sorted(by_join(&history)), sorted(by_model(&history)));
    }

    #[test]
    fn everything_gets_exactly_one_verdict(history in history(4 * WINDOW_MS)) {
        let cited = by_join(&history).into_iter().flat_map(|(_, declaration, flow)| [declaration, flow]);
        prop_assert_eq!(sorted(cited.flatten()), (0..history.len()).collect::<Vec<_>>());
    }

    /// Each side keeps its own order, as a stream and a ring do. How they interleave is free.
    #[test]
    fn the_order_of_arrival_inside_the_window_changes_nothing(
        history in history(WINDOW_MS),
        picks in vec(any::<bool>(), 24),
    ) {
        let (mut flows, mut declarations): (Vec<usize>, Vec<usize>) =
            (0..history.len()).rev().partition(|index| history[*index].is_flow);
        let order: Vec<usize> = picks.iter().filter_map(|pick| match pick {
            true => flows.pop().or_else(|| declarations.pop()),
            false => declarations.pop().or_else(|| flows.pop()),
        }).collect();
        let shuffled: Vec<Item> =
            order.iter().zip(&history).map(|(index, slot)| Item { at: slot.at, ..history[*index] }).collect();
        let back = |index: Option<usize>| index.map(|index| order[index]);
        let outcomes = by_join(&shuffled).into_iter().map(|(verdict, d, f)| (verdict, back(d), back(f)));
        prop_assert_eq!(sorted(outcomes), sorted(by_join(&history)));
    }

    #[test]
    fn an_honest_guest_is_never_accused(connections in vec(honest(), 1..16)) {
        enum Step { Open, Declare, Pause, Resume, End, DeclareClose }
        let mut steps = Vec::new();
        for (index, c) in connections.iter().enumerate() {
            let end = c.at + if c.pauses { 50_000 } else { 0 };
            steps.extend([(c.at, index, Step::Open), (c.at + c.skew - WINDOW_MS, index, Step::Declare)]);
            if c.pauses {
                steps.extend([(c.at + 30_000, index, Step::Pause), (end, index, Step::Resume)]);
            }
            steps.extend([(end + c.skew.max(WINDOW_MS) - WINDOW_MS, index, Step::DeclareClose), (end + 1000, index, Step::End)]);
        }
        steps.sort_by_key(|(at, ..)| *at);
        let (mut vm, mut flows, mut now) = (Vm::new(), HashMap::new(), 0);
        for (at, index, step) in steps {
            vm.pass(at - std::mem::replace(&mut now, at));
            let c = &connections[index];
            let seen = tuple(if c.udp { Proto::UDP } else { Proto::TCP }, index as u32 + 1, c.host, 443);
            let declared = if c.names_port { seen } else { seen.portless() };
            match step {
                Step::Open | Step::Resume => {
                    let resumes = matches!(step, Step::Resume);
                    let flow = vm.open_as(seen, |flow| if resumes { flow.opening = Opening::Plain });
                    vm.send(&flow, c.bytes);
                    flows.insert(index, flow);
                }
                Step::Declare => _ = vm.declare(declared),
                Step::Pause | Step::End => vm.close(&flows[&index]),
                Step::DeclareClose => vm.declare_close(declared, c.bytes * (1 + u64::from(c.pauses))),
            }
        }
        vm.pass(5 * WINDOW_MS);
        let verdicts: Vec<Verdict> = vm.verdicts.iter().map(|judgement| judgement.verdict).collect();
        prop_assert_eq!(verdicts, vec![Verdict::Corroborated; connections.len()]);
    }
}
