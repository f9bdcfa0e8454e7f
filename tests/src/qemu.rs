//! A real Linux guest under QEMU, with a TAP and hybrid vsock. It needs no KVM.

use std::{
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::{Context, Result, bail, ensure};

use crate::{Process, command, image::Image, netns::Netns, peers::Peers, wait_for};

/// What the guest prints last, before its script's exit status.
const DONE: &str = "guest script exited with ";

/// A namespace with `tap0` as the gateway to some servers.
pub struct Network {
    _peers: Peers,
    pub netns: Netns,
}

impl Network {
    pub fn new() -> Result<Self> {
        let netns = Netns::new()?;
        netns.run("ip tuntap add tap0 mode tap")?;
        Ok(Self { _peers: Peers::start(&netns, "tap0")?, netns })
    }

    /// The `[[vm]]` entry of a guest on this network.
    pub fn vm_entry(&self, id: &str) -> String {
        format!(
            "[[vm]]\nid = {id:?}\nnetns = {:?}\ntaps = [\"tap0\"]\nvsock_uds = \"v.sock\"\n",
            self.netns.path()
        )
    }
}

pub struct Guest {
    pub qemu: Process,
    /// Plays the part of Firecracker's vsock device.
    pub vsock: Process,
    folder: PathBuf,
}

impl Guest {
    /// The guest's vsock connections to port N arrive at `v.sock_N` in `folder`.
    pub fn boot(image: &Image, script: &str, network: &Network, folder: &Path) -> Result<Self> {
        Self::boot_with(image, script, network, folder, 512, "")
    }

    pub fn boot_with(
        image: &Image,
        script: &str,
        network: &Network,
        folder: &Path,
        megabytes: u32,
        extra: &str,
    ) -> Result<Self> {
        let nic = "-netdev tap,id=n,ifname=tap0,script=no,downscript=no -device virtio-net-pci,netdev=n,romfile=";
        Self::boot_in(image, script, &network.netns, folder, megabytes, &format!("{nic} {extra}"))
    }

    /// It has no network device unless `extra` gives it one.
    pub fn boot_in(
        image: &Image,
        script: &str,
        netns: &Netns,
        folder: &Path,
        megabytes: u32,
        extra: &str,
    ) -> Result<Self> {
        image.pack(script, &folder.join("initramfs"))?;
        let mut daemon =
            command("vhost-device-vsock --guest-cid 3 --socket vu.sock --uds-path v.sock");
        let vsock = Process::spawn(
            daemon.current_dir(folder).stderr(File::create(folder.join("vsock.log"))?),
        )?;
        wait_for("vhost-device-vsock", 30, || Ok(folder.join("vu.sock").exists().then_some(())))?;
        // QEMU 7.2 can corrupt the flags when it emulates cmpxchg16b, and the kernel then panics.
        let mut qemu = netns.command(&format!(
            "qemu-system-x86_64 -accel tcg -cpu qemu64,-cx16 -nodefaults -display none -serial stdio -no-reboot {extra}
             -m {megabytes} -object memory-backend-memfd,id=m,size={megabytes}M,share=on -machine q35,memory-backend=m
             -chardev socket,id=c,path=vu.sock -device vhost-user-vsock-pci,chardev=c -initrd initramfs"
        ));
        qemu.arg("-kernel")
            .arg(image.kernel())
            .args(["-append", "console=ttyS0 quiet panic=-1 mitigations=off"]);
        let console = File::create(folder.join("console.log"))?;
        qemu.current_dir(folder).stdin(Stdio::piped()).stdout(console.try_clone()?).stderr(console);
        Ok(Self { qemu: Process::spawn(&mut qemu)?, vsock, folder: folder.into() })
    }

    pub fn console(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.join("console.log")).unwrap_or_default())
            .replace('\r', "")
    }

    pub fn has_stopped(&mut self) -> Result<bool> {
        Ok(self.qemu.0.try_wait()?.is_some())
    }

    /// Waits until the guest's script calls `pause NAME`.
    pub fn reach(&mut self, name: &str, seconds: u64) -> Result<()> {
        let reached = wait_for(&format!("the guest to reach {name}"), seconds, || {
            match self.has_stopped()? {
                _ if self.console().contains(&format!("paused at {name}\n")) => Ok(Some(())),
                true => bail!("the guest stopped"),
                false => Ok(None),
            }
        });
        reached.with_context(|| self.console())
    }

    /// Lets the guest go on from a `pause`.
    pub fn resume(&mut self) -> Result<()> {
        Ok(self.qemu.0.stdin.as_mut().context("no console")?.write_all(b"\n")?)
    }

    /// Waits for the guest to power off, which its script must do by succeeding.
    pub fn finish(mut self, seconds: u64) -> Result<String> {
        wait_for("the guest to power off", seconds, || Ok(self.has_stopped()?.then_some(())))
            .with_context(|| self.console())?;
        let console = self.console();
        ensure!(console.contains(&format!("{DONE}0\n")), "the guest failed:\n{console}");
        Ok(console)
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        for name in ["initramfs", "vu.sock", "v.sock", "vsock.log"] {
            let _ = fs::remove_file(self.folder.join(name));
        }
    }
}
