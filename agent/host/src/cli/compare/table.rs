//! The comparison as text. All text from the evidence goes through [`printable`].

use comfy_table::{Table, presets};
use crosswitness_evidence::{
    text::printable,
    verdict::{ByteCheck, Connection, Context, Reason, Verdict},
};

use super::{Comparison, Row, VmSummary};
use crate::cli::count;

pub(super) fn render(comparison: &Comparison, findings: u64, only_findings: bool) -> String {
    let verdicts = Verdict::ALL.map(|verdict| verdict.name().to_uppercase());
    let header = [&["VM".into()][..], &verdicts, &["NOTES".into()]].concat();
    let mut text = table(header, comparison.vms.values().map(summary));
    for rows in comparison.rows.chunk_by(|a, b| a.vm == b.vm) {
        let mut shown = rows.iter().filter(|row| row.finding || !only_findings).peekable();
        if shown.peek().is_some() {
            let header =
                ["VERDICT", "COUNT", "GUEST DECLARED", "HOST WITNESSED", "PROCESS", "NOTE"]
                    .map(String::from);
            text += &format!(
                "\nVM {}\n{}",
                printable(&rows[0].vm, 80),
                table(header.into(), shown.map(row))
            );
        }
    }
    for vm in comparison.vms.values().filter(|vm| !vm.vmm_findings.is_empty()) {
        let rows = vm
            .vmm_findings
            .iter()
            .map(|(deed, count)| vec![count.to_string(), printable(deed, 120)]);
        let header = vec!["COUNT".into(), "THE VMM ITSELF DID".into()];
        text += &format!("\nVMM of {}\n{}", printable(&vm.vm, 80), table(header, rows));
    }
    if comparison.seen.missing() != 0 {
        text += &format!(
            "\nThe input lacks {} from the middle of its streams.\n",
            count(comparison.seen.missing(), "event")
        );
    }
    if comparison.unlisted != 0 {
        text += &format!(
            "\n{} in the summary but not listed.\n",
            count(comparison.unlisted, "more verdict")
        );
    }
    text + &format!(
        "\n{}. Signatures were not checked: `crosswitness verify` does that.\n",
        count(findings, "finding")
    )
}

fn table(header: Vec<String>, rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header).add_rows(rows);
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt() + "\n"
}

fn summary(vm: &VmSummary) -> Vec<String> {
    let notes = [
        vm.silenced.then(|| "fell silent".into()),
        vm.degraded.then(|| "was degraded".into()),
        (vm.losses != 0).then(|| count(vm.losses, "loss event")),
    ];
    let notes = notes.into_iter().flatten().collect::<Vec<String>>().join(", ");
    [printable(&vm.vm, 80)]
        .into_iter()
        .chain(vm.verdicts.values().map(u64::to_string))
        .chain([notes])
        .collect()
}

fn row(row: &Row) -> Vec<String> {
    let side = |side: &Option<Connection>| side.as_ref().map_or("-".into(), Connection::to_string);
    let process =
        row.process.as_ref().filter(|process| process.pid != 0 || !process.comm.is_empty());
    let process = process.map_or("-".into(), |process| match row.count {
        1 => format!("{} ({})", printable(&process.comm, 24), process.pid),
        _ => printable(&process.comm, 24),
    });
    vec![
        row.verdict.name().into(),
        row.count.to_string(),
        side(&row.declared),
        side(&row.witnessed),
        process,
        note(row),
    ]
}

fn note(row: &Row) -> String {
    let bytes = |verb: &str, check: Option<ByteCheck>| {
        check.map(|c| {
            format!(
                "declared {} bytes {verb}, witnessed {} to {}",
                c.declared, c.at_least, c.at_most
            )
        })
    };
    let port = row.witnessed.as_ref().and_then(|connection| connection.src_port);
    let same_port = port.filter(|_| row.verdict == Verdict::Contradicted && row.bytes.is_none());
    let context = row.context.iter().map(|context| match context {
        Context::GuestDisconnected => "declarer not connected",
        Context::GuestSilent => "declarer silent",
        Context::GuestReportedDrops => "declarer reported drops",
    });
    let names = row.names.clone().unwrap_or_default();
    let notes = [
        names.dns.map(|name| format!("resolved from {}", printable(&name, 80))),
        names.sni.map(|name| format!("guest asked for {}", printable(&name, 80))),
        same_port.map(|port| format!("same source port {port}")),
        bytes("sent", row.bytes.and_then(|bytes| bytes.tx)),
        bytes("received", row.bytes.and_then(|bytes| bytes.rx)),
    ];
    let words = row.reason.map(Reason::name).into_iter().chain(context).map(String::from);
    words.chain(notes.into_iter().flatten()).collect::<Vec<_>>().join("; ")
}
