//! The other scenarios again, with a QEMU guest as the VM host.

use std::{env, fs, path::Path, thread};

use crosswitness_lab::{
    command,
    image::Image,
    program,
    qemu::{Guest, Network},
};

use super::*;

/// Runs only the scenarios whose names contain this, inside the guests.
const FILTER: &str = "CROSSWITNESS_LAB_FILTER";

/// Boots a guest that is large enough to be a VM host, and returns its console.
fn run_as_host(image: &Image, script: &str, folder: &TempDir) -> String {
    let network = Network::new().unwrap();
    let guest = Guest::boot_with(image, script, &network, folder.path(), 2048, "").unwrap();
    let console = guest.finish(1500).unwrap();
    println!("{console}");
    console
}

fn run_scenarios_on(series: &str) {
    let (folder, mut image) = (TempDir::new().unwrap(), Image::new(series).unwrap());
    image
        .add_modules("tun veth macvtap sch_ingress cls_u32 act_mirred nf_tables vsock_loopback")
        .unwrap();
    image.add_tools("ip tc nft tcpdump").unwrap();
    ["crosswitness", "standin"]
        .into_iter()
        .for_each(|name| image.add_program(&program(name).unwrap()).unwrap());
    image.add_program_as(&env::current_exe().unwrap(), "usr/bin/scenarios").unwrap();
    image.write("filter", &env::var(FILTER).unwrap_or("::".into())).unwrap();
    let console = run_as_host(&image, include_str!("../../guest/scenarios.sh"), &folder);
    assert!(console.contains(" 0 failed; 0 ignored") && !console.contains("ok. 0 passed"));
}

#[test]
fn the_scenarios_pass_on_debians_kernels_with_and_without_tcx() {
    thread::scope(|scope| {
        ["6.1", "6.12"]
            .into_iter()
            .for_each(|series| drop(scope.spawn(|| run_scenarios_on(series))))
    });
}

/// The kernel inside a bzImage, which a twice-emulated machine would take minutes to unpack.
fn unpack_kernel(image: &Path, to: &Path) {
    let bytes = fs::read(image).unwrap();
    let word = |at: usize| u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap()) as usize;
    let start = (usize::from(bytes[0x1f1]) + 1) * 512 + word(0x248);
    // The last four bytes are its size.
    fs::write(to.with_extension("zst"), &bytes[start..start + word(0x24c) - 4]).unwrap();
    assert!(
        command("zstd --quiet --decompress")
            .arg(to.with_extension("zst"))
            .status()
            .unwrap()
            .success()
    );
}

#[test]
fn a_nested_guest_gets_its_identity_from_its_true_vhost_vsock_cid() {
    let folder = TempDir::new().unwrap();
    let (inner, mut outer) = (Image::new("6.12").unwrap(), Image::new("6.12").unwrap());
    let script = "crosswitness-guest declare --source process.spawned --comm from-inside\nworkload vsock 2 7000 3000";
    inner.pack(script, &folder.path().join("inner")).unwrap();
    unpack_kernel(&inner.kernel(), &folder.path().join("vmlinux"));
    outer.copy(&folder.path().join("inner"), "inner/initramfs").unwrap();
    outer.copy(&folder.path().join("vmlinux"), "inner/vmlinux").unwrap();
    outer.add_modules("vhost_vsock").unwrap();
    outer.add_tools("qemu-system-x86_64").unwrap();
    outer.add_program(&program("crosswitness").unwrap()).unwrap();
    for file in [
        "/usr/lib/x86_64-linux-gnu/qemu/accel-tcg-x86_64.so",
        "/usr/share/seabios/bios-256k.bin",
        "/usr/share/qemu/pvh.bin",
        "/usr/share/qemu/kvmvapic.bin",
    ]
    .map(Path::new)
    {
        outer.copy(file, &format!("qemu/{}", file.file_name().unwrap().display())).unwrap();
    }
    let console = run_as_host(&outer, include_str!("../../guest/nested.sh"), &folder);
    let lines: String =
        console.split_inclusive('\n').filter(|line| line.starts_with("{\"event\"")).collect();
    fs::write(folder.path().join("events.jsonl"), lines).unwrap();
    check_schema(&folder.path().join("events.jsonl")).unwrap();
    let events = Events::read(&folder.path().join("events.jsonl")).unwrap();
    assert_eq!(
        events.list("process_spawned", "host/cellId guest/guestComm"),
        ["inner from-inside"]
    );
    assert_eq!(
        events.list("verdict", "host/cellId verdict connection/proto connection/dstPort"),
        ["inner undeclared vsock 7000"]
    );
    assert!(
        events
            .list("vsock", "cid connection/dstPort txBytes rxBytes")
            .contains(&"42 7000 3000 3000".into())
    );
}
