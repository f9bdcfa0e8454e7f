//! One event as one line of text.

use crosswitness_evidence::{text::printable, verdict::Verdict};

use crate::{
    config::MAX_ID_BYTES,
    report::{
        fact::{Detail, Fact},
        filter::Filter,
        recent::Recent,
        row::Row,
    },
    vm::VANISHED,
};

/// The VMs that were last shown as degraded, so that their recovery is shown too.
pub(super) type Degraded = Recent<String, (), 4096>;

const RED: &str = "1;31";
const GREEN: &str = "32";
const YELLOW: &str = "33";
const FAINT: &str = "2";

/// `None` if the event is not to be shown. What makes the host blind is shown whatever is asked of
/// verdicts, since then their absence means nothing.
pub(super) fn describe(
    fact: &Fact,
    filter: &Filter,
    colour: bool,
    degraded: &mut Degraded,
) -> Option<String> {
    let vm = fact.position.vm();
    if !filter.takes_time(fact.time) || vm.is_some_and(|vm| !filter.takes_vm(vm)) {
        return None;
    }
    let was_degraded = match (&fact.detail, vm) {
        (Detail::Vm(news), Some(vm)) if news.state == "degraded" => {
            degraded.insert(vm.into(), ());
            true
        }
        (Detail::Vm(news), Some(vm)) if news.reason != VANISHED => {
            degraded.remove(&vm.into()).is_some()
        }
        _ => false,
    };
    let safe = |text: String| printable(text.trim_end(), 300);
    let (word, shade, rest) = match &fact.detail {
        Detail::Verdict(judgement) if filter.takes_verdict(judgement) => {
            let row = Some(Row::new(vm?, judgement, fact.passage.as_deref()))
                .filter(|row| row.finding || !filter.findings)?;
            let shade = match row.verdict {
                _ if row.finding => RED,
                Verdict::Corroborated => GREEN,
                _ => FAINT,
            };
            let [declared, witnessed] = row.side_cells();
            let details = [row.process_cell(), row.name_cell(), row.note_cell()];
            let details = details.into_iter().filter(|cell| !matches!(&**cell, "" | "-"));
            let sides = [format!("declared {declared:22}"), format!("witnessed {witnessed:22}")];
            (
                row.verdict.name(),
                shade,
                sides.into_iter().chain(details).collect::<Vec<_>>().join("  "),
            )
        }
        Detail::Deed(deed) if filter.takes_deed(deed) => ("vmm", RED, safe(deed.text())),
        Detail::Loss(news) => (
            "loss",
            YELLOW,
            safe(format!("{} {} at stage {} ({})", news.count, news.unit, news.stage, news.cause)),
        ),
        Detail::Vm(news) if news.reason == VANISHED => return None,
        Detail::Vm(news) if news.state == "degraded" => {
            ("degraded", YELLOW, "a witness is down; `crosswitness doctor` says why".into())
        }
        Detail::Agent(news) if news.recording == "off" => {
            ("agent", YELLOW, "recording is off".into())
        }
        Detail::Agent(news) if news.state == "stopped" => ("agent", YELLOW, "stopped".into()),
        Detail::Agent(news) if !news.recording.is_empty() => {
            ("agent", FAINT, safe(format!("{}, and recording", news.state)))
        }
        Detail::Vm(news) if news.state == "attached" && was_degraded => {
            ("vm", FAINT, "attached again".into())
        }
        _ if filter.picks_verdicts() => return None,
        Detail::Silence(news) if news.heartbeats_promised => {
            ("silent", YELLOW, "the guest's heartbeats have stopped".into())
        }
        Detail::Vm(news) => ("vm", FAINT, safe(format!("{} {}", news.state, news.reason))),
        Detail::Agent(news) => ("agent", FAINT, safe(news.state.clone())),
        _ => return None,
    };
    let time = fact.time.map(|time| format!("{time:.3}")).unwrap_or_default();
    let word = if colour { format!("\x1b[{shade}m{word:12}\x1b[0m") } else { format!("{word:12}") };
    Some(format!(
        "{time}  {:12}  {word}  {}",
        printable(vm.unwrap_or("-"), MAX_ID_BYTES),
        rest.trim_end()
    ))
}
