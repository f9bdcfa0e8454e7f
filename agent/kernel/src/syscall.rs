//! `bpf(2)`, for the few commands that aya does not offer.

use std::io;

/// # Safety
/// `attr` must be the command's attribute, and the addresses in it valid for the command.
pub(crate) unsafe fn bpf<T>(command: u32, attr: &mut T) -> io::Result<i32> {
    // SAFETY: the caller's promise.
    match unsafe { libc::syscall(libc::SYS_bpf, command, std::ptr::from_mut(attr), size_of::<T>()) }
    {
        result @ 0.. => Ok(result as i32),
        _ => Err(io::Error::last_os_error()),
    }
}
