//! What every kernel object needs. Each file under `bin/` is one object.
#![no_std]
#![feature(asm_experimental_arch)]

use core::mem::MaybeUninit;

use aya_ebpf::{
    bindings::__sk_buff,
    helpers::{bpf_get_current_comm, bpf_get_current_pid_tgid, generated::bpf_skb_load_bytes},
};
use crosswitness_common::{packet::Bytes, process::Task};

/// Hands the packet to the next program or filter. 0 would skip them, and cut off VMs that are
/// connected through a mirred filter.
pub const TCX_NEXT: i32 = -1;

/// Declares the licence and panic handler of an object.
#[macro_export]
macro_rules! object {
    () => {
        #[unsafe(link_section = "license")]
        #[unsafe(no_mangle)]
        static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

        // The verifier refuses this loop, so a program that could panic does not load.
        #[panic_handler]
        fn panic(_: &core::panic::PanicInfo) -> ! {
            loop {}
        }
    };
}

/// Adds to a counter that other CPUs add to as well.
#[inline(always)]
pub fn add(counter: &mut u64, amount: u64) {
    // SAFETY: the reference is valid and aligned. The target has no atomic add in `core`.
    unsafe {
        core::arch::asm!("lock *(u64 *)({0} + 0) += {1}", in(reg) counter, inout(reg) amount => _);
    }
}

#[inline(always)]
pub fn current_task() -> Task {
    let pid = (bpf_get_current_pid_tgid() >> 32) as u32;
    Task { pid, comm: bpf_get_current_comm().unwrap_or_default() }
}

/// A packet, read through the helper because the sender decides how much of it is linear.
pub struct Skb<'a>(&'a __sk_buff);

impl Skb<'_> {
    /// # Safety
    /// `context` must be the running program's own.
    #[inline(always)]
    pub unsafe fn new(context: *mut core::ffi::c_void) -> Self {
        // SAFETY: the context outlives the program's run.
        Self(unsafe { &*context.cast() })
    }

    #[inline(always)]
    pub fn fields(&self) -> &__sk_buff {
        self.0
    }
}

impl Bytes for Skb<'_> {
    #[inline(always)]
    fn size(&self) -> u32 {
        self.0.len
    }

    #[inline(always)]
    fn load<const N: usize>(&self, offset: u32) -> Option<[u8; N]> {
        // Aligned, so that the compiler may move the bytes as words.
        #[repr(align(8))]
        struct Aligned<const N: usize>([u8; N]);
        let mut buffer = MaybeUninit::<Aligned<N>>::uninit();
        // SAFETY: the helper checks the range, and fills all N bytes when it returns 0.
        unsafe {
            let skb = core::ptr::from_ref(self.0).cast();
            let status = bpf_skb_load_bytes(skb, offset, buffer.as_mut_ptr().cast(), N as u32);
            (status == 0).then(|| buffer.assume_init().0)
        }
    }
}
