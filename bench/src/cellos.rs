//! The baseline for declarations: cellos-host-telemetry, from its socket to a buffered file of
//! JSON lines that is never synced. It runs as a process of its own, in the current folder.

use std::{
    fs::File,
    io::{BufWriter, Write},
    path::Path,
    time::{Duration, SystemTime},
};

use anyhow::Result;
use cellos_host_telemetry::{
    GuestDeclaration, HostStamp,
    keepalive::KeepAlive,
    listener::VsockUdsListener,
    sign_outbound::{SigningKeyMaterial, SigningOutcome, StampedDeclaration, host_stamp_and_sign},
};

pub(crate) const ROLE: &str = "be-cellos";
const SOURCE: &str = "/cellos-supervisor/host-telemetry";
const TYPE: &str = "dev.cellos.events.cell.observability.guest.process_spawned";

/// Serves one connection to its end.
pub(crate) fn serve() -> Result<()> {
    let (key, mut out) = (
        SigningKeyMaterial::from_env()?,
        BufWriter::with_capacity(1 << 16, File::create("events.jsonl")?),
    );
    let stamp = HostStamp {
        cell_id: "build-17".into(),
        run_id: uuid::Uuid::new_v4().to_string(),
        host_received_at: SystemTime::now(),
        spec_signature_hash: String::new(),
    };
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut stream = VsockUdsListener::bind_for_cell(Path::new("v"))?.accept().await?;
        let keepalive = KeepAlive::new(Duration::from_secs(10));
        while let Some(said) = stream.recv_stamped(&stamp, &keepalive).await? {
            let guest = GuestDeclaration {
                probe_source: said.probe_source,
                guest_pid: said.guest_pid,
                guest_comm: said.guest_comm,
                guest_monotonic_ns: said.guest_monotonic_ns,
            };
            let host = HostStamp {
                cell_id: said.cell_id,
                run_id: said.run_id,
                host_received_at: said.host_received_at,
                spec_signature_hash: said.spec_signature_hash,
            };
            let id = uuid::Uuid::new_v4().to_string();
            match host_stamp_and_sign(&StampedDeclaration { guest, host }, &id, SOURCE, TYPE, &key)?
            {
                SigningOutcome::Signed(envelope) => serde_json::to_writer(&mut out, &envelope)?,
                SigningOutcome::Unsigned(event) => serde_json::to_writer(&mut out, &event)?,
            }
            out.write_all(b"\n")?;
        }
        Ok(out.flush()?)
    })
}
