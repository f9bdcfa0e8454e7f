//! The report for a spreadsheet: a row for each group of verdicts, and for each deed of a VMM.

use anyhow::Result;
use crosswitness_evidence::{
    text::printable,
    verdict::{Connection, Reason},
};

use super::{comparison::Comparison, row::time_text};

const MAX_CELL: usize = 1024;
const COLUMNS: [&str; 21] = [
    "vm",
    "verdict",
    "reason",
    "finding",
    "count",
    "first_time",
    "last_time",
    "declared_proto",
    "declared_addr",
    "declared_port",
    "witnessed_proto",
    "witnessed_addr",
    "witnessed_port",
    "process",
    "pid",
    "exe",
    "dns_name",
    "sni_name",
    "tx_bytes",
    "rx_bytes",
    "note",
];

/// A spreadsheet runs a cell that starts like a formula. Some split at semicolons whatever the
/// quoting, so what follows one is a start too.
fn inert(text: &str) -> String {
    let defuse = |part: &str| match part
        .trim_start_matches([' ', '"'])
        .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
    {
        true => format!("'{part}"),
        false => part.into(),
    };
    printable(text, MAX_CELL).split(';').map(defuse).collect::<Vec<_>>().join(";")
}

fn text(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn side(side: Option<&Connection>) -> [String; 3] {
    side.map_or_else(Default::default, |side| {
        [side.proto.clone(), text(side.dst_addr), text(side.dst_port)]
    })
}

pub(super) fn render(comparison: &Comparison) -> Result<String> {
    let mut out = csv::Writer::from_writer(Vec::new());
    out.write_record(COLUMNS)?;
    for row in comparison.sorted_rows() {
        let (process, names) = (row.process.as_ref(), row.names.clone().unwrap_or_default());
        let cells = [
            &[row.vm.clone(), row.verdict.name().into(), text(row.reason.map(Reason::name))][..],
            &[row.finding.to_string(), row.count.to_string()],
            &[row.first_time, row.last_time].map(|time| text(time_text(time))),
            &side(row.declared.as_ref()),
            &side(row.witnessed.as_ref()),
            &[
                text(process.map(|p| &p.comm)),
                text(process.map(|p| p.pid)),
                text(process.and_then(|p| p.exe.as_ref())),
            ],
            &[
                text(names.dns),
                text(names.sni),
                text(row.tx_bytes),
                text(row.rx_bytes),
                row.note_cell(),
            ],
        ];
        out.write_record(cells.concat().iter().map(|cell| inert(cell)))?;
    }
    for vm in comparison.vms.values() {
        for (deed, count) in &vm.vmm_findings {
            let (count, mut cells) = (count.to_string(), [""; COLUMNS.len()]);
            cells[..5].copy_from_slice(&[&vm.vm, "vmm", "", "true", &count]);
            cells[COLUMNS.len() - 1] = deed;
            out.write_record(cells.map(inert))?;
        }
    }
    Ok(String::from_utf8(out.into_inner()?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cell_starts_a_formula() {
        let cells = ["=1+1", " @A1", "-2", "\t=1", "a;\"=b", "＝1", "curl"].map(inert);
        assert_eq!(cells, ["'=1+1", "' @A1", "'-2", "\\t=1", "a;'\"=b", "'＝1", "curl"]);
    }
}
