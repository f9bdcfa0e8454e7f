//! The counters of one nftables table's rules. It never uses the dump that resets them.

use std::{
    ffi::{CStr, CString, c_char},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use nftnl::nftnl_sys as sys;
use rustix::net::{
    self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink, sockopt,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Reading;

type Family = (&'static str, u16);

const FAMILIES: [Family; 6] =
    [("inet", 1), ("ip", 2), ("arp", 3), ("netdev", 5), ("bridge", 7), ("ip6", 10)];
const HEADER_BYTES: usize = 16;
const MAX_ROWS: usize = 1000;

/// As `nft` names it: `inet cellos_17`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Table {
    family: Family,
    name: CString,
}

impl TryFrom<String> for Table {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let table = text.split_once(' ').and_then(|(family, name)| {
            let family = FAMILIES.into_iter().find(|(known, _)| *known == family)?;
            Some(Self {
                family,
                name: CString::new(name).ok().filter(|_| (1..256).contains(&name.len()))?,
            })
        });
        table.ok_or("expected a family and a table's name, such as \"inet vm17\"")
    }
}

impl From<Table> for String {
    fn from(table: Table) -> Self {
        format!("{} {}", table.family.0, table.name.to_string_lossy())
    }
}

impl Table {
    pub(crate) fn reading(&self, rows: Result<Vec<Value>>) -> Reading {
        let command = format!("nft -j list table {}", String::from(self.clone()));
        let inputs = json!({"family": self.family.0, "table": self.name.to_string_lossy(), "command": command});
        Reading { probe: "nftables", inputs, output: rows.map(|rows| json!({"rows": rows})) }
    }

    /// In the calling thread's network namespace.
    pub(crate) fn rows(&self) -> Result<Vec<Value>> {
        // A dump of a table that is not there is empty, which must not pass for a reading.
        self.ask(libc::NFT_MSG_GETTABLE, libc::NLM_F_ACK, |_| Ok(()))?;
        let mut rows = Vec::new();
        self.ask(libc::NFT_MSG_GETRULE, libc::NLM_F_DUMP, |message| {
            rows.extend(self.row(message)?);
            ensure!(
                rows.len() <= MAX_ROWS,
                "the table has more than {MAX_ROWS} rules with counters"
            );
            Ok(())
        })?;
        Ok(rows)
    }

    fn ask(
        &self,
        kind: i32,
        flags: i32,
        mut visit: impl FnMut(&[u32]) -> Result<()>,
    ) -> Result<()> {
        let socket = net::socket_with(
            AddressFamily::NETLINK,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            Some(netlink::NETFILTER),
        )?;
        sockopt::set_socket_timeout(&socket, sockopt::Timeout::Recv, Some(Duration::from_secs(2)))?;
        net::send(&socket, &self.request(kind, flags), SendFlags::empty())?;
        // Words, because the library reads the messages as C structs.
        let mut buffer = vec![0u32; 1 << 15];
        loop {
            let (size, _) = net::recv(
                &socket,
                bytemuck::cast_slice_mut::<_, u8>(&mut buffer),
                RecvFlags::empty(),
            )?;
            let mut rest = &buffer[..size.div_ceil(4)];
            while let Some(&[length, kind_and_flags]) = rest.first_chunk() {
                let words = (length as usize).max(HEADER_BYTES).div_ceil(4);
                let message = rest.split_off(..words).context("a netlink message is cut short")?;
                let [kind, flags]: [u16; 2] = bytemuck::cast(kind_and_flags);
                ensure!(
                    i32::from(flags) & libc::NLM_F_DUMP_INTR == 0,
                    "the rules changed while they were read"
                );
                match (kind.into(), message.get(4).map_or(0, |status| -(*status as i32))) {
                    (libc::NLMSG_DONE | libc::NLMSG_ERROR, 0) => return Ok(()),
                    (libc::NLMSG_DONE | libc::NLMSG_ERROR, libc::ENOENT) => {
                        bail!("there is no such table")
                    }
                    (libc::NLMSG_DONE | libc::NLMSG_ERROR, code) => {
                        bail!(std::io::Error::from_raw_os_error(code))
                    }
                    _ => visit(message)?,
                }
            }
        }
    }

    /// Both requests have one attribute, number 1: the table's name.
    fn request(&self, kind: i32, flags: i32) -> Vec<u8> {
        let name = self.name.as_bytes_with_nul();
        let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16;
        let header =
            [0, 0, kind, (libc::NLM_F_REQUEST | flags) as u16, 0, 0, 0, 0].map(u16::to_ne_bytes);
        let attribute = [4 + name.len() as u16, 1].map(u16::to_ne_bytes);
        let mut request = [
            header.as_flattened(),
            &[self.family.1 as u8, 0, 0, 0],
            attribute.as_flattened(),
            name,
        ]
        .concat();
        request.resize(request.len().next_multiple_of(4), 0);
        let length = request.len() as u32;
        request[..4].copy_from_slice(&length.to_ne_bytes());
        request
    }

    /// `None` for a rule without a counter.
    #[expect(unsafe_code, reason = "nftnl's safe API cannot read counters")]
    fn row(&self, message: &[u32]) -> Result<Option<Value>> {
        // SAFETY: `message` is one whole, aligned netlink message. The rule and the iterator are
        // checked for null and freed once, and the texts are copied while the rule lives.
        unsafe {
            let rule = sys::nftnl_rule_alloc();
            ensure!(!rule.is_null(), "out of memory");
            let text = |text: *const c_char| {
                (!text.is_null()).then(|| CStr::from_ptr(text).to_string_lossy().into_owned())
            };
            let parsed = sys::nftnl_rule_nlmsg_parse(message.as_ptr().cast(), rule) == 0;
            let (expressions, mut row) = (sys::nftnl_expr_iter_create(rule), None);
            while parsed && !expressions.is_null() && row.is_none() {
                let expression = sys::nftnl_expr_iter_next(expressions);
                if expression.is_null() {
                    break;
                }
                if text(sys::nftnl_expr_get_str(expression, sys::NFTNL_EXPR_NAME as u16)).as_deref()
                    == Some("counter")
                {
                    let mut listing = [0u8; 512];
                    sys::nftnl_rule_snprintf(
                        listing.as_mut_ptr().cast(),
                        listing.len() - 1,
                        rule,
                        0,
                        0,
                    );
                    let listing = crosswitness_kernel::text(&listing);
                    let steps: Vec<&str> = listing
                        .lines()
                        .map(str::trim)
                        .filter(|line| line.starts_with('['))
                        .collect();
                    row = Some(json!({
                        "family": self.family.0,
                        "table": self.name.to_string_lossy(),
                        "chain": text(sys::nftnl_rule_get_str(rule, sys::NFTNL_RULE_CHAIN as u16)),
                        "handle": sys::nftnl_rule_get_u64(rule, sys::NFTNL_RULE_HANDLE as u16),
                        "packets": sys::nftnl_expr_get_u64(expression, sys::NFTNL_EXPR_CTR_PACKETS as u16),
                        "bytes": sys::nftnl_expr_get_u64(expression, sys::NFTNL_EXPR_CTR_BYTES as u16),
                        "ruleRepr": steps.join(" "),
                    }));
                }
            }
            sys::nftnl_expr_iter_destroy(expressions);
            sys::nftnl_rule_free(rule);
            ensure!(parsed, "a rule uses an expression that libnftnl does not know");
            Ok(row)
        }
    }
}
