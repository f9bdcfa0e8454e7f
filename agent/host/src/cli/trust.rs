//! Reads evidence for a report, verifies it on the way if there are keys, and says how far the
//! report can be trusted.

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Context, Result, bail, ensure};
use crosswitness_evidence::{
    event::Class,
    keys::{Environment, VerifyKeys},
    text::printable,
    verify::{Fault, Report, Verifier},
};

use super::{
    count,
    input::{Input, Inputs},
    progress::Progress,
    server::{Finding, Server},
};
use crate::{
    files,
    report::{
        Assurance, Status,
        fact::{Fact, Record},
        filter::Filter,
        seen::Seen,
    },
    signing::{self, VERIFY_KEYS_FILE},
};

const FAULTS_SHOWN: usize = 10;

#[derive(clap::Args)]
pub(super) struct Keys {
    /// Ed25519 public keys by id, such as verify-keys.json from the state folder
    #[arg(long, value_name = "KEYS.json")]
    keys: Option<PathBuf>,
    /// HMAC keys by id, in the same form. A key in the CellOS signing variables is used too
    #[arg(long, value_name = "FILE")]
    hmac_keys: Option<PathBuf>,
}

impl Keys {
    pub(super) fn read(&self) -> Result<Option<VerifyKeys>> {
        let mut keys = self.keys.as_deref().map(signing::read_verify_keys).transpose()?;
        if let Some(path) = &self.hmac_keys {
            let text = files::read_text(path)?;
            keys.get_or_insert_default()
                .add_hmac_file(&text)
                .with_context(|| path.display().to_string())?;
        }
        // Only a shared secret: which public keys to trust is for the key file alone to say.
        if let Environment::Key(signer) = signing::from_environment()?
            && signer.public_key().is_none()
        {
            keys.get_or_insert_default().add(&signer)?;
        }
        Ok(keys)
    }
}

pub(super) fn describe_fault(fault: &Fault, inputs: &[Input]) -> String {
    let Fault { place, kind, detail } = fault;
    format!("{}: line {}: {kind}: {detail}", inputs[place.input].name, place.line)
}

pub(super) fn describe_withheld(withheld: &BTreeMap<Class, u64>) -> String {
    let each = withheld
        .iter()
        .map(|(class, events)| format!("{} of class {}", count(*events, "event"), class.name()));
    each.collect::<Vec<_>>().join(", ")
}

#[derive(clap::Args)]
pub(super) struct Evidence {
    #[command(flatten)]
    keys: Keys,
    /// Check no signature, not even with the keys of a state folder
    #[arg(long, conflicts_with_all = ["keys", "hmac_keys"])]
    no_verify: bool,
    #[command(flatten)]
    pub(super) inputs: Inputs,
}

impl Evidence {
    /// With no keys given, a state folder's own are used, or the collector's. The text says so.
    fn keys(&self, server: Option<&Server>) -> Result<Option<(VerifyKeys, &'static str)>> {
        if self.no_verify {
            return Ok(None);
        }
        let given = self.keys.read()?;
        let found = match server {
            Some(server) if self.keys.keys.is_none() => {
                let mut keys = given.unwrap_or_default();
                keys.merge(&server.keys()?)?;
                (keys, " with the keys that the collector gave")
            }
            _ => match (&given, &self.inputs.paths().unwrap_or_default()[..]) {
                (None, [path]) if path.join(VERIFY_KEYS_FILE).exists() => (
                    signing::read_verify_keys(&path.join(VERIFY_KEYS_FILE))?,
                    " with the keys that lie beside the log",
                ),
                _ => return Ok(given.map(|keys| (keys, ""))),
            },
        };
        Ok(Some(found).filter(|(keys, _)| !keys.is_empty()))
    }

    pub(super) fn server(&self, filter: Option<&Filter>) -> Result<Option<Server>> {
        self.inputs.collector.open(filter, None)
    }

    /// Gives `visit` each event once, in order, with what `prepare` made of it on some core.
    pub(super) fn read<T: Send>(
        &self,
        server: Option<Server>,
        prepare: impl Fn(&Fact) -> T + Sync,
        mut visit: impl FnMut(Fact, T),
    ) -> Result<Assurance> {
        let standing = server.as_ref().map(Server::standing).transpose()?.unwrap_or_default();
        let (keys, inputs) = (self.keys(server.as_ref())?, self.inputs.list_from(server)?);
        let mut verifier = keys.as_ref().map(|(keys, _)| Verifier::new(keys));
        let (mut seen, mut progress, mut events) = (Seen::default(), Progress::new(), 0);
        let mut late_start = None;
        let (mut withheld, mut unreadable) = (BTreeMap::<Class, u64>::new(), 0);
        for (index, input) in inputs.iter().enumerate() {
            input.each_chunk(index + 1 == inputs.len(), |chunk| {
                verifier.as_mut().map(|verifier| verifier.push(chunk));
                let read = |number, record| {
                    let record = Record::parse(record);
                    let made = match &record {
                        Ok(Record::Event(fact)) => Some((seen.key(fact), prepare(fact))),
                        _ => None,
                    };
                    (number, record, made)
                };
                for (number, record, made) in chunk.map(read) {
                    match (record, made) {
                        (Ok(Record::Event(fact)), Some((key, prepared))) => {
                            if events == 0 && fact.position.seq > Some(1) {
                                late_start = fact.time;
                            }
                            events += 1;
                            if key.is_none_or(|key| seen.is_new(key)) {
                                visit(fact, prepared);
                            }
                        }
                        (Ok(Record::Withheld(stub)), _) => {
                            if seen.is_new(seen.key_of_stub(&stub)) {
                                *withheld.entry(stub.class).or_default() += 1;
                            }
                        }
                        (Ok(_), _) => seen.note_extract(),
                        // With keys it is a fault like any other, and the rest is still shown.
                        (Err(_), _) if verifier.is_some() && events != 0 => unreadable += 1,
                        (Err(why), _) => bail!("{}: line {number} {why}", input.name),
                    }
                }
                progress.show(events);
                Ok(())
            })?;
            verifier.as_mut().map(Verifier::end_input);
        }
        ensure!(events != 0, "the input has no events");
        let mut assurance = match verifier.map(Verifier::finish) {
            Some(report) => judge(&report, &inputs, keys.as_ref().map_or("", |(_, whose)| whose)),
            None => Assurance::new(
                Status::NotChecked,
                "Signatures were not checked; --keys does that.".into(),
            ),
        };
        let late_start = late_start.filter(|_| !seen.has_extract);
        assurance
            .notes
            .extend(late_start.map(|time| format!("The input lacks all before {time:.0}.")));
        if !withheld.is_empty() {
            assurance.notes.push(format!("Withheld: {}.", describe_withheld(&withheld)));
        }
        if withheld.keys().any(|class| *class <= Class::S1) {
            assurance.notes.push("Findings may be among them.".into());
            assurance.incomplete = true;
        }
        if unreadable != 0 {
            assurance.notes.push(format!("{} could not be read.", count(unreadable, "line")));
            assurance.incomplete = true;
        }
        assurance.missing = seen.missing();
        if assurance.missing != 0 {
            let missing = count(assurance.missing, "event");
            assurance
                .notes
                .push(format!("The input lacks {missing} from the middle of its streams."));
        }
        for (index, found) in standing.iter().enumerate() {
            let Finding { time, node, kind, detail, .. } = serde_json::from_str(found.get())?;
            // A host may be switched off for good reason.
            assurance.incomplete |= kind != "quiet";
            let note =
                printable(&format!("Against host {node}, since {time}: {kind}: {detail}."), 600);
            assurance.notes.extend((index < 2 * FAULTS_SHOWN).then_some(note));
        }
        Ok(assurance)
    }
}

fn judge(report: &Report, inputs: &[Input], whose: &str) -> Assurance {
    let (events, faults) =
        (count(report.events, "event"), report.faults.len() as u64 + report.more_faults);
    let (status, message) = match () {
        () if faults != 0 => {
            (Status::Failed, format!("NOT VERIFIED: {} in {events}.", count(faults, "fault")))
        }
        () if report.signed == 0 => {
            (Status::Failed, format!("NOT VERIFIED: none of {events} is signed."))
        }
        () if report.open_ends.is_empty() => {
            (Status::Verified, format!("Verified {events}{whose}."))
        }
        () => (Status::OpenEnded, format!("No fault in {events}{whose}, but there may be more.")),
    };
    let mut assurance = Assurance::new(status, message);
    let faults = report.faults.iter().map(|fault| describe_fault(fault, inputs));
    let ends = report.open_ends.iter().map(|why| format!("Open-ended: {why}."));
    assurance.notes.extend(faults.chain(ends).take(FAULTS_SHOWN));
    if report.unproven != 0 {
        assurance.notes.push(format!(
            "No checkpoint covers the last {} yet.",
            count(report.unproven, "event")
        ));
    }
    assurance
}
