//! A certificate authority for one test.

use std::path::Path;

use anyhow::Result;

use crate::{agent::succeed, command};

/// Writes `ca`, `server` (for 127.0.0.1), `client` and the self-signed `stranger`, each as `.pem`
/// and `.key`.
pub fn make_certificates(folder: &Path) -> Result<()> {
    let signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
    for (name, more) in [("ca", ""), ("stranger", ""), ("server", signed), ("client", signed)] {
        let request =
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
        succeed(
            command(&format!(
                "{request} -subj /CN={name} -keyout {name}.key -out {name}.pem {more}"
            ))
            .current_dir(folder),
        )?;
    }
    Ok(())
}
