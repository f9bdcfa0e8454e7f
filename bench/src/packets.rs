//! One packet of an established flow, under BPF_PROG_TEST_RUN. The programs that are measured are
//! the very ones that a running agent has attached.

use anyhow::{Context, Result, ensure};
use aya::{
    maps::{Array, ProgramArray},
    programs::{SchedClassifier, TcAttachType, TestRun, TestRunOptions},
};
use crosswitness_kernel::{loader, objects, program, take_map};
use etherparse::PacketBuilder;

use crate::{
    figures::{Samples, Target},
    site::Site,
};

const FLOWS: u32 = 10_000;
const ROUNDS: usize = 21;
const REPEATS: u32 = 500_000;
const GUEST: [u8; 4] = [192, 0, 2, 2];

type Flow = ([u8; 4], u16);

fn segment((remote, port): Flow, from_guest: bool, syn: bool, payload: &[u8]) -> Vec<u8> {
    let ethernet = PacketBuilder::ethernet2([2; 6], [4; 6]);
    let tcp = match from_guest {
        true => ethernet.ipv4(GUEST, remote, 64).tcp(port, 443, u32::from(!syn), 1000),
        false => ethernet.ipv4(remote, GUEST, 64).tcp(443, port, u32::from(!syn), 1000),
    };
    let tcp = if syn { tcp.syn() } else { tcp };
    let mut frame = Vec::new();
    if syn && from_guest { tcp } else { tcp.ack(1) }.write(&mut frame, payload).expect("it fits");
    frame
}

/// Nanoseconds for each run. The kernel's own mean is in whole ones, so it is timed from outside.
fn time(program: &SchedClassifier, frame: &[u8], repeat: u32) -> Result<f64> {
    let began = std::time::Instant::now();
    program.test_run(TestRunOptions {
        data_in: Some(frame),
        repeat,
        ..TestRunOptions::default()
    })?;
    Ok(began.elapsed().as_nanos() as f64 / f64::from(repeat))
}

pub(crate) fn run() -> Result<()> {
    let mut site = Site::new("", &[])?;
    let attached = |direction| {
        let (_, mut found) =
            site.netns.enter(|| Ok(SchedClassifier::query_tcx("tap0", direction)?))?;
        anyhow::Ok(SchedClassifier::from_program_info(
            found.pop().context("this needs TCX")?,
            "ours".into(),
        )?)
    };
    let (ours, ours_inward) = (attached(TcAttachType::Ingress)?, attached(TcAttachType::Egress)?);
    let mut object = loader().load(objects::BASELINES)?;
    let [empty, counter, next_flow] = ["empty", "counter", "next_flow"].map(|name| {
        let classifier: &mut SchedClassifier = program(&mut object, name)?;
        classifier.load()?;
        anyhow::Ok(SchedClassifier::from_program_info(classifier.info()?, name.into())?)
    });
    let (empty, counter, next_flow) = (empty?, counter?, next_flow?);
    let mut tuples: Array<_, [u8; 8]> = take_map(&mut object, "TUPLES")?;
    let mut subject: ProgramArray<_> = take_map(&mut object, "SUBJECT")?;

    let (mut random, payload) = (fastrand::Rng::with_seed(1), [7; 1000]);
    let flows: Vec<Flow> = (0..=FLOWS)
        .map(|index| {
            (
                [10, random.u8(..), random.u8(..), random.u8(..)],
                20_000 + (index as u16 * 3) + random.u16(..3),
            )
        })
        .collect();
    for (index, &flow) in (0..).zip(&flows) {
        time(&ours, &segment(flow, true, true, &[]), 1)?;
        time(&ours_inward, &segment(flow, false, true, &[]), 1)?;
        time(&ours, &segment(flow, true, false, &payload), 20)?;
        if index != 0 {
            tuples.set(
                index - 1,
                *segment(flow, true, true, &[])[30..].first_chunk().context("short")?,
                0,
            )?;
        }
    }
    let frame = segment(flows[0], true, false, &payload);
    let [mut one, mut many]: [[Samples; 3]; 2] = Default::default();
    for _ in 0..ROUNDS {
        let mut stepping = None;
        for (index, program) in [&empty, &counter, &ours].into_iter().enumerate() {
            let alone = time(program, &frame, REPEATS)?;
            subject.set(0, program.fd()?, 0)?;
            let stepped = time(&next_flow, &frame, REPEATS)?;
            // What it takes to step from flow to flow is what that adds to the empty program.
            many[index].push(stepped - *stepping.get_or_insert(stepped - alone));
            one[index].push(alone);
        }
    }
    site.stop()?;
    let sent = 21 * flows.len() as u64 + 2 * ROUNDS as u64 * u64::from(REPEATS);
    let counted = &site.summary()?["traffic"]["txPackets"];
    ensure!(*counted == sent, "{counted} of {sent} packets were counted");

    for (name, samples) in
        ["the empty program", "the bare hash counter", "crosswitness"].iter().zip(&one)
    {
        samples.report(&format!("one flow: {name}"), "ns", Target::None);
    }
    one[2].over(&one[1]).report("one flow, against the counter", "x", Target::AtMost(0.8));
    one[2].over(&one[0]).report("one flow, against the empty program", "x", Target::AtMost(2.0));
    many[1].report("10,000 flows: the bare hash counter", "ns", Target::None);
    many[2].over(&many[1]).report("10,000 flows, against the counter", "x", Target::AtMost(1.3));
    Ok(())
}
