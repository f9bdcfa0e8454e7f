//! Asks which bursts a device cannot take whole. The kernel cuts those up after our egress hook,
//! so we must count their segments ourselves.

use std::{io, os::fd::AsRawFd};

use crosswitness_common::flow::segments;
use socket2::{Domain, Socket, Type};

const GET_STRINGS: u32 = 0x1b;
const GET_FEATURES: u32 = 0x3a;
const FEATURE_NAMES: u32 = 4;
const NAME_WORDS: usize = 8;
/// The kernel has 64 features, in one `u64`. It writes all their names whatever room we state.
const MAX_FEATURES: usize = 256;

/// Bits of [`segments`], for a device in the calling thread's namespace.
pub(super) fn segmented_in_software(device: &str) -> io::Result<u32> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    let names =
        ethtool(&socket, device, [GET_STRINGS, FEATURE_NAMES], 3 + MAX_FEATURES * NAME_WORDS)?;
    let blocks = MAX_FEATURES / 32;
    let features = ethtool(&socket, device, [GET_FEATURES, blocks as u32], 2 + 4 * blocks)?;
    let mut software = segments::TCP4 | segments::TCP6 | segments::UDP;
    for (index, name) in names[3..].chunks(NAME_WORDS).enumerate() {
        // Each block has four words: available, requested, active, fixed.
        if features[2 + index / 32 * 4 + 2] >> (index % 32) & 1 != 0 {
            software &= !match &*crosswitness_kernel::text(bytemuck::cast_slice(name)) {
                "tx-tcp-segmentation" => segments::TCP4,
                "tx-tcp6-segmentation" => segments::TCP6,
                "tx-udp-segmentation" => segments::UDP,
                _ => 0,
            };
        }
    }
    Ok(software)
}

#[expect(unsafe_code, reason = "no crate in use wraps this ioctl")]
fn ethtool(socket: &Socket, device: &str, command: [u32; 2], words: usize) -> io::Result<Vec<u32>> {
    let mut buffer = vec![0; words];
    buffer[..2].copy_from_slice(&command);
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: buffer.as_mut_ptr().cast() },
    };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(device.bytes()) {
        *to = from as libc::c_char;
    }
    // SAFETY: the request points to a buffer that is larger than either command's answer.
    match unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) } {
        0.. => Ok(buffer),
        _ => Err(io::Error::last_os_error()),
    }
}
