//! The report as one page. It has no script and loads nothing, and its policy allows neither.

use crosswitness_evidence::{text::printable, verdict::Verdict};
use jiff::Timestamp;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::{
    REPLAYED, Report, Status,
    comparison::VmSummary,
    count,
    row::{HEADINGS, Row, time_text},
    timeline::Timeline,
};
use crate::config::MAX_ID_BYTES;

const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'";
/// The timeline's measures.
const LABELS: f64 = 110.0;
const PLOT: f64 = 960.0;
const LANE: usize = 22;
const TICKS: i64 = 4;

pub(super) fn render(Report { comparison, assurance, replayed }: &Report) -> String {
    let rows = comparison.sorted_rows();
    let mut vms: Vec<&VmSummary> = comparison.vms.values().collect();
    vms.sort_by_key(|vm| vm.findings == 0);
    let headline =
        format!("{} in {}", count(comparison.findings(), "finding"), count(vms.len() as u64, "VM"));
    let trust = match assurance.status {
        Status::Verified if !assurance.incomplete => "good",
        Status::Failed => "bad",
        _ => "unsure",
    };
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "crosswitness: " (headline) }
                style { (PreEscaped(include_str!("report.css"))) }
            }
            body {
                p.quiet { "crosswitness: what guests declared beside what the host witnessed" }
                h1 { (headline) }
                div #verification class=(trust) {
                    strong { (assurance.message) }
                    @for note in assurance.notes.iter().chain(&comparison.caveats()) { p { (note) } }
                    @if *replayed { p { (REPLAYED) } }
                }
                (summary(&vms))
                @for (number, vm) in vms.iter().enumerate() {
                    @let first = rows.partition_point(|row| row.vm < vm.vm);
                    @let end = rows.partition_point(|row| row.vm <= vm.vm);
                    (section(number, vm, &rows[first..end]))
                }
                p.quiet { "Times are UTC. A match proves that a connection happened, not that the process which the guest names made it." }
            }
        }
    };
    page.into_string() + "\n"
}

fn summary(vms: &[&VmSummary]) -> Markup {
    html! { div.scroll { table #summary {
        thead { tr { th { "VM" } @for verdict in Verdict::ALL { th { (verdict.name()) } } th { "Notes" } } }
        tbody { @for (number, vm) in vms.iter().enumerate() { tr {
            td { a href={ "#vm-" (number) } { (printable(&vm.vm, MAX_ID_BYTES)) } }
            @for (verdict, cell) in Verdict::ALL.into_iter().zip(vm.verdict_cells()) {
                td class=(if cell == "0" { "quiet" } else { verdict.name() }) { (cell) }
            }
            td.note { (vm.note_cell()) }
        } } }
    } } }
}

fn section(number: usize, vm: &VmSummary, rows: &[&Row]) -> Markup {
    let (findings, others) = rows.split_at(rows.partition_point(|row| row.finding));
    html! { section id={ "vm-" (number) } {
        h2 { (printable(&vm.vm, MAX_ID_BYTES)) " " span.quiet { (count(vm.findings, "finding")) ", " (count(vm.declarations, "declaration")) } }
        div.scroll { (timeline(&vm.timeline)) }
        @if !findings.is_empty() { (connections(findings)) }
        @if !vm.vmm_findings.is_empty() { div.scroll { table {
            thead { tr { th { "Count" } th { "The VMM itself did" } } }
            tbody { @for (deed, count) in &vm.vmm_findings { tr { td.vmm { (count) } td.note { (printable(deed, 300)) } } } }
        } } }
        @if !others.is_empty() { details {
            summary { (count(others.iter().map(|row| row.count).sum(), "connection")) " with no finding" }
            (connections(others))
        } }
    } }
}

fn connections(rows: &[&Row]) -> Markup {
    html! { div.scroll { table.connections {
        thead { tr { @for heading in HEADINGS { th { (heading) } } } }
        tbody { @for row in rows {
            @let [verdict, cells @ .., note] = row.cells();
            @let [first, last] = [row.first_time, row.last_time].map(|time| time_text(time).unwrap_or_default());
            tr title={ (first) @if last != first { " to " (last) } } {
                td class=(verdict) { (verdict) }
                @for cell in cells { td { (cell) } }
                td.note { (note) }
            }
        } }
    } } }
}

fn timeline(timeline: &Timeline) -> Markup {
    let Some((first, last)) = timeline.span else { return html! {} };
    let (lanes, slot) = (timeline.lanes(), timeline.slot_millis());
    let (start, end) = (first - first.rem_euclid(slot), last + slot);
    let x = |at: i64| LABELS + PLOT * (at - start) as f64 / (end - start) as f64;
    let (width, height) = ((x(start + slot) - LABELS).clamp(4.0, 12.0), lanes.len() * LANE);
    let format = if end - start < 10_000 { "%H:%M:%S%.3f" } else { "%H:%M:%S" };
    let text = |at: i64, format: &str| {
        Timestamp::from_millisecond(at)
            .map(|at| at.strftime(format).to_string())
            .unwrap_or_default()
    };
    let most = lanes.values().flatten().map(|(_, count)| *count).max().unwrap_or(1);
    html! { svg role="img" aria-label="Timeline" viewBox={ "0 0 " (LABELS + PLOT + 12.0) " " (height + 24) } {
        @for tick in 0..=TICKS {
            @let at = start + (end - start) / TICKS * tick;
            @let dated = tick == 0 || end - start > 12 * 3_600_000;
            line x1=(format!("{:.1}", x(at))) x2=(format!("{:.1}", x(at))) y1="0" y2=(height + 4) {}
            text.quiet x=(format!("{:.1}", x(at))) y=(height + 18) text-anchor=(match tick { 0 => "start", TICKS => "end", _ => "middle" }) {
                @if dated { (text(at, "%F ")) } (text(at, format))
            }
        }
        @for (index, (lane, slots)) in lanes.iter().enumerate() { g class=(lane.name()) {
            @let floor = (index + 1) * LANE - 3;
            text x="0" y=(floor - 3) { (lane.name()) }
            line x1=(LABELS) x2=(LABELS + PLOT) y1=(floor) y2=(floor) {}
            @for (at, count) in slots {
                // By the logarithm, so that one finding still shows beside a million others.
                @let tall = 9.0 + 9.0 * (*count as f64).ln() / (most.max(2) as f64).ln();
                rect x=(format!("{:.1}", x(*at))) y=(format!("{:.1}", floor as f64 - tall)) width=(format!("{width:.1}")) height=(format!("{tall:.1}")) {
                    title { (count) " " (lane.name()) " from " (text(*at, "%F %H:%M:%S%.3f")) }
                }
            }
        } }
    } }
}
