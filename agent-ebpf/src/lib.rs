//! What every kernel object needs. Each file under `bin/` is one object.
#![no_std]
#![feature(asm_experimental_arch)]

pub mod budget;

use core::mem::MaybeUninit;

use aya_ebpf::{
    EbpfContext,
    bindings::__sk_buff,
    helpers::{bpf_get_current_comm, bpf_get_current_pid_tgid, generated::bpf_skb_load_bytes},
    programs::TracePointContext,
};
use crosswitness_common::{packet::Bytes, process::Task, vmm::VsockOffsets};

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

/// Sets the word to `new` if it is `old`, and says whether it was. It is a full barrier, and needs
/// Linux 5.12.
#[inline(always)]
pub fn exchange(word: &mut u64, old: u64, new: u64) -> bool {
    let found: u64;
    // SAFETY: the reference is valid and aligned.
    unsafe {
        core::arch::asm!("r0 = cmpxchg_64({0} + 0, r0, {1})", in(reg) word, in(reg) new, inout("r0") old => found);
    }
    found == old
}

#[inline(always)]
pub fn current_task() -> Task {
    let pid = (bpf_get_current_pid_tgid() >> 32) as u32;
    Task { pid, comm: bpf_get_current_comm().unwrap_or_default() }
}

/// The address of a tracepoint's `__data_loc` text, or null. The field's low half is its offset.
#[inline(always)]
pub fn dynamic_text(context: &TracePointContext, field: u32) -> *const u8 {
    // SAFETY: a read at a wrong offset fails or gives a wrong number; it cannot fault.
    let location = unsafe { context.read_at::<u32>(field as usize) };
    location.map_or(0, |location| context.as_ptr() as usize + (location & 0xffff) as usize)
        as *const u8
}

pub struct VsockHeader {
    pub src_cid: u32,
    pub src_port: u32,
    pub dst_cid: u32,
    pub dst_port: u32,
    pub len: u32,
    pub op: u16,
}

impl VsockHeader {
    #[inline(always)]
    pub fn read(context: &TracePointContext, at: &VsockOffsets) -> Option<Self> {
        // SAFETY: a read at a wrong offset fails or gives a wrong number; it cannot fault.
        let word = |offset: u32| unsafe { context.read_at::<u32>(offset as usize) }.ok();
        Some(Self {
            src_cid: word(at.src_cid)?,
            src_port: word(at.src_port)?,
            dst_cid: word(at.dst_cid)?,
            dst_port: word(at.dst_port)?,
            len: word(at.len)?,
            // SAFETY: as above.
            op: unsafe { context.read_at(at.op as usize) }.ok()?,
        })
    }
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

/// A classifier's packet, as far as it can be read in place.
pub struct InPlace {
    start: usize,
    end: usize,
    size: u32,
}

impl InPlace {
    #[inline(always)]
    pub fn of(skb: &Skb) -> Self {
        Self { start: skb.0.data as usize, end: skb.0.data_end as usize, size: skb.0.len }
    }

    #[inline(always)]
    fn load<T>(&self, offset: usize) -> T {
        // SAFETY: the verifier refuses a load out of range, and allows any alignment on x86.
        unsafe { ((self.start + offset) as *const T).read_volatile() }
    }
}

impl crosswitness_common::plain::Linear for InPlace {
    #[inline(always)]
    fn size(&self) -> u32 {
        self.size
    }

    #[inline(always)]
    fn holds(&self, bytes: usize) -> bool {
        self.start + bytes <= self.end
    }

    #[inline(always)]
    fn u16_at(&self, offset: usize) -> u16 {
        self.load(offset)
    }

    #[inline(always)]
    fn u32_at(&self, offset: usize) -> u32 {
        self.load(offset)
    }

    #[inline(always)]
    fn u64_at(&self, offset: usize) -> u64 {
        self.load(offset)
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
