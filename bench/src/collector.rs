//! The collector: ingest against the database's own bulk load, small reports, and paging at size.

use std::{fs, path::Path, process::Command, thread, time::Instant};

use anyhow::{Context, Result, ensure};
use crosswitness_evidence::{checkpoint::Mode, verdict::Verdict};
use crosswitness_lab::{
    agent::succeed,
    command,
    fleet::{Author, Collector, Host, Store},
};

use crate::{
    figures::{MIB, Samples, Target},
    usage,
};

const ROUNDS: usize = 5;
/// Of four events each. With these, a batch is as large as an agent's that is behind.
const CONNECTIONS: usize = 750;
type NewStore = fn() -> Result<Store>;
const STORES: [(&str, NewStore); 2] = [("SQLite", Store::sqlite), ("PostgreSQL", Store::postgres)];

fn enroll(store: &Store, count: usize) -> Result<Vec<(Host, Author)>> {
    let host = |index| {
        let author = Author::new(Mode::Batch)?;
        Ok((
            store.enroll(
                &format!("tenant-{}", index % 2),
                &format!("host-{index}"),
                Some(&author.keys()?),
            )?,
            author,
        ))
    };
    (0..count).map(host).collect()
}

/// One connection in a hundred is a finding.
fn batch(author: &mut Author, connections: usize) -> String {
    for _ in 0..connections {
        let verdict =
            if fastrand::usize(..100) == 0 { Verdict::Contradicted } else { Verdict::Corroborated };
        author.connect(&format!("vm-{}", fastrand::usize(..20.min(connections))), verdict, "curl");
    }
    author.batch()
}

/// A report that is signed already, so that the sender's work is not measured.
struct Signed(String, String, String);

impl Signed {
    fn new(host: &Host, lines: &str) -> Self {
        let body = host.body(lines);
        Self(
            host.credentials.owner.deployment.clone(),
            host.credentials.secret.sign(body.as_bytes()),
            body,
        )
    }
}

/// Each list is sent in order, and all of them at once. Returns the events stored, and the seconds.
fn send(collector: &Collector, lists: &[Vec<Signed>]) -> Result<(f64, f64)> {
    let began = Instant::now();
    let post = |Signed(id, signature, body): &Signed| {
        let stored = collector.post(id, signature, body)?.json()?["stored"]
            .as_f64()
            .context("no receipt")?;
        ensure!(
            stored as usize + 1 == body.bytes().filter(|byte| *byte == b'\n').count(),
            "not every line was stored"
        );
        Ok(stored)
    };
    let stored: Result<f64> = thread::scope(|scope| {
        let senders: Vec<_> = lists
            .iter()
            .map(|list| scope.spawn(|| list.iter().map(post).sum::<Result<f64>>()))
            .collect();
        senders.into_iter().map(|sender| sender.join().expect("it does not panic")).sum()
    });
    Ok((stored?, began.elapsed().as_secs_f64()))
}

fn client(store: &Store, statements: &[&str]) -> Result<Command> {
    let Some(server) = &store.postgres else {
        let mut sqlite = command("sqlite3 -bail -cmd");
        sqlite
            .args([".timeout 60000", "collector/collector.db"])
            .args(statements)
            .current_dir(store.path());
        return Ok(sqlite);
    };
    let mut psql = server.client("psql")?;
    psql.args(["-XAtq", "-v", "ON_ERROR_STOP=1"])
        .args(statements.iter().flat_map(|statement| ["-c", statement]));
    Ok(psql)
}

/// Seconds in which the database's own tool loads the rows beyond `after` into a like table, in
/// one transaction.
fn bulk_load(store: &Store, branches: &[(i64, u64)]) -> Result<f64> {
    let rows = branches.iter().map(|(branch, after)| {
        format!("SELECT * FROM events WHERE branch = {branch} AND seq > {after}")
    });
    let rows = rows.collect::<Vec<_>>().join(" UNION ALL ");
    let (dump, load) = match store.postgres {
        Some(_) => (
            vec![format!("COPY ({rows}) TO PROGRAM 'cat >rows' (FORMAT binary)")],
            ["SELECT 1", "COPY bulk FROM 'rows' (FORMAT binary)"],
        ),
        None => (
            vec![".mode ascii".into(), ".output rows".into(), rows],
            ["PRAGMA synchronous = FULL", ".import --ascii rows bulk"],
        ),
    };
    succeed(&mut client(store, &dump.iter().map(String::as_str).collect::<Vec<_>>())?)?;
    succeed(&mut command("sync"))?;
    let began = Instant::now();
    succeed(&mut client(store, &load)?)?;
    Ok(began.elapsed().as_secs_f64())
}

fn ask(store: &Store, query: &str) -> Result<Vec<u64>> {
    Ok(succeed(&mut client(store, &[query])?)?.split(['|', '\n']).flat_map(str::parse).collect())
}

pub(crate) fn ingest() -> Result<()> {
    for (name, store) in STORES {
        let store = store()?;
        let (collector, mut hosts) = (store.serve("")?, enroll(&store, 4)?);
        let table = "CREATE TABLE bulk (branch BIGINT NOT NULL, seq BIGINT NOT NULL, time BIGINT NOT NULL, type TEXT NOT NULL,
            id TEXT, vm TEXT, line BYTEA NOT NULL, PRIMARY KEY (branch, seq))";
        ask(&store, table)?;
        send(
            &collector,
            &hosts
                .iter_mut()
                .map(|(host, author)| vec![Signed::new(host, &author.batch())])
                .collect::<Vec<_>>(),
        )?;
        let (mut ours, mut theirs, mut total) = (Samples::default(), Samples::default(), 0.0);
        for _ in 0..ROUNDS {
            let heads: Vec<(i64, u64)> = ask(&store, "SELECT id, head FROM branches")?
                .chunks(2)
                .map(|pair| (pair[0] as i64, pair[1]))
                .collect();
            let reports = |(host, author): &mut (Host, Author)| {
                (0..20).map(|_| Signed::new(host, &batch(author, CONNECTIONS))).collect()
            };
            let reports: Vec<_> = hosts.iter_mut().map(reports).collect();
            succeed(&mut command("sync"))?;
            let (events, seconds) = send(&collector, &reports)?;
            ours.push(events / seconds);
            theirs.push(events / bulk_load(&store, &heads)?);
            total += events;
        }
        ensure!(
            ask(&store, "SELECT count(*) FROM bulk")? == [total as u64],
            "the baseline loaded other rows"
        );
        ours.report(&format!("{name}: ingest"), "events/s", Target::None);
        theirs.report(
            &format!("{name}: its own bulk load of the same rows"),
            "rows/s",
            Target::None,
        );
        ours.over(&theirs).report(
            &format!("{name}: ingest, against that"),
            "x",
            Target::AtLeast(0.5),
        );
        let resident =
            usage::resident(collector.process.as_ref().context("it is not running")?)? / MIB;
        Samples::from_iter([resident]).report(
            &format!("{name}: the collector, resident"),
            "MiB",
            Target::None,
        );
    }
    Ok(())
}

/// As hosts send that are not behind: each second, a few events.
pub(crate) fn reports() -> Result<()> {
    for (name, store) in STORES {
        let store = store()?;
        let (collector, mut hosts, mut rate) =
            (store.serve("")?, enroll(&store, 16)?, Samples::default());
        for _ in 0..ROUNDS {
            let reports = |(host, author): &mut (Host, Author)| {
                (0..150).map(|_| Signed::new(host, &batch(author, 5))).collect()
            };
            rate.push(
                16.0 * 150.0
                    / send(&collector, &hosts.iter_mut().map(reports).collect::<Vec<_>>())?.1,
            );
        }
        rate.report(
            &format!("{name}: reports of 21 events, from 16 hosts at once"),
            "/s",
            Target::None,
        );
    }
    Ok(())
}

fn disk_bytes(store: &Store) -> Result<f64> {
    Ok(match store.postgres {
        Some(_) => ask(store, "SELECT pg_database_size('postgres')")?[0],
        None => fs::metadata(store.path().join(Path::new("collector/collector.db")))?.len(),
    } as f64)
}

pub(crate) fn pages() -> Result<()> {
    for (name, new) in STORES {
        let mut sizes = Vec::new();
        for events in [1_000_000, 10_000_000] {
            let store = new()?;
            let (collector, mut hosts, mut stored) =
                (store.serve("--patience 24h")?, enroll(&store, 4)?, 0.0);
            while stored < events as f64 {
                let reports = |(host, author): &mut (Host, Author)| {
                    (0..4).map(|_| Signed::new(host, &batch(author, CONNECTIONS))).collect()
                };
                stored += send(&collector, &hosts.iter_mut().map(reports).collect::<Vec<_>>())?.0;
            }
            let middle = ask(&store, "SELECT position / 2 FROM fleet")?[0];
            sizes.push((
                collector,
                store.run("token create --tenant tenant-0")?,
                middle,
                disk_bytes(&store)? / stored,
                store,
            ));
        }
        succeed(&mut command("sync"))?;
        for (what, query) in [
            ("the newest page", ""),
            ("a page from the middle", "cursor=@"),
            ("one VM's", "vm=vm-7&limit=50"),
        ] {
            let mut times = [Samples::default(), Samples::default()];
            for _ in 0..51 {
                for ((collector, token, middle, ..), times) in sizes.iter().zip(&mut times) {
                    let began = Instant::now();
                    let page = collector.get_as(
                        token,
                        &format!("/v1/findings?{}", query.replace('@', &middle.to_string())),
                    )?;
                    times.push(began.elapsed().as_secs_f64() * 1000.0);
                    ensure!(page.json()?["items"][30].is_object(), "the page is short");
                }
            }
            times[1].report(
                &format!("{name}: {what} of findings at 10M events"),
                "ms",
                Target::None,
            );
            times[1].over(&times[0]).report(
                &format!("{name}: {what}, against 1M"),
                "x",
                Target::AtMost(2.0),
            );
        }
        Samples::from_iter([sizes[1].3]).report(
            &format!("{name}: on disk, for each event"),
            "bytes",
            Target::None,
        );
    }
    Ok(())
}
