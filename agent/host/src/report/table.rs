//! The report as text.

use comfy_table::{Table, presets};
use crosswitness_evidence::{text::printable, verdict::Verdict};

use super::{REPLAYED, Report, comparison::VmSummary, count, row::HEADINGS};
use crate::config::MAX_ID_BYTES;

pub(super) fn render(Report { comparison, assurance, replayed }: &Report) -> String {
    let id = |id: &str| printable(id, MAX_ID_BYTES);
    let summary =
        |vm: &VmSummary| [&[id(&vm.vm)][..], &vm.verdict_cells(), &[vm.note_cell()]].concat();
    let headings = [&["VM"][..], &Verdict::ALL.map(Verdict::name), &["Notes"]].concat();
    let mut text = table(&headings, comparison.vms.values().map(summary));
    for rows in comparison.sorted_rows().chunk_by(|a, b| a.vm == b.vm) {
        let cells = rows.iter().map(|row| row.cells().into());
        text += &format!("\nVM {}\n{}", id(&rows[0].vm), table(&HEADINGS, cells));
    }
    for vm in comparison.vms.values().filter(|vm| !vm.vmm_findings.is_empty()) {
        let rows = vm
            .vmm_findings
            .iter()
            .map(|(deed, count)| vec![count.to_string(), printable(deed, 120)]);
        text +=
            &format!("\nVMM of {}\n{}", id(&vm.vm), table(&["Count", "The VMM itself did"], rows));
    }
    text += "\n";
    for caveat in replayed.then(|| REPLAYED.into()).into_iter().chain(comparison.caveats()) {
        text += &format!("{caveat}\n");
    }
    text + &format!("{}. {}", count(comparison.findings(), "finding"), assurance.text())
}

/// The cells must be safe to print.
pub(crate) fn table(headings: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table
        .load_style(presets::NOTHING)
        .set_header(headings.iter().map(|heading| heading.to_uppercase()))
        .add_rows(rows);
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt() + "\n"
}
