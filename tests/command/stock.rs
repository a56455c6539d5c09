//! Debian's kernels, unmodified.

use xomvisor_tests::{Bare, Linux, Setup};

use super::*;

fn assert_boots_locked(name: &str, cpus: &[&str]) {
    for (cpu, kpti) in cpus.iter().flat_map(|cpu| [(cpu, 0), (cpu, 1)]) {
        let setup =
            Setup::debian(name).cpu(cpu).with(|machine| machine.append += &format!(" kpti={kpti}"));
        let mut linux = Linux::boot(setup);
        assert_matches(
            linux.log(),
            r"(?s)a stock kernel.*in force: hypervisor isolation, DMA confinement\n.*when user space starts: register lock\n.*keys are NOT hidden.*Freeing initrd.*\[xomvisor\] locked down",
        );
        assert_eq!(linux.log().contains("Kernel page table isolation (KPTI)"), kpti == 1, "{cpu}");
        let second = "/sys/devices/system/cpu/cpu1/online";
        linux.run(&format!("echo 0 > {second} && echo 1 > {second} && taskset 2 ls /"));
        assert!(!linux.log().contains("violation"), "{cpu}, kpti={kpti}");
    }
}

const MAX: &str = xomvisor::qemu::DEFAULT_CPU;

#[test]
fn the_installers_6_1_boots_locked() {
    assert_boots_locked("6.1", &[MAX, "cortex-a72", "a64fx"]);
}

#[test]
fn debians_6_12_boots_locked() {
    assert_boots_locked("6.12", &[MAX, "cortex-a72", "a64fx"]);
}

/// The other two CPUs have no 16 KiB granule.
#[test]
fn debians_6_12_with_16k_pages_boots_locked() {
    assert_boots_locked("6.12-16k", &[MAX]);
}

#[test]
fn require_protected_guest_refuses_only_a_stock_kernel() {
    assert_matches(
        &Setup::debian("6.1").config("require-protected-guest;").refusal(),
        "a stock one and require-protected-guest",
    );
    Bare::boot(Setup::bare().config("require-protected-guest;"));
}

/// RAM starts at address 0 on this machine, as on a Raspberry Pi.
#[test]
fn a_pack_of_debians_kernel_boots_on_versal() {
    let desk = Desk::new();
    desk.run(
        r#"xomvisor pack -o packed --kernel "$OUT/test/stock/6.12" --initrd "$OUT/initramfs.cpio.gz" \
            --append 'console=ttyAMA0 cryptomgr.notests'"#,
    );
    let mut console = desk
        .boot("qemu-system-aarch64 -M xlnx-versal-virt -m 1G -nographic -nic none -kernel packed");
    console.await_shell().unwrap();
    assert_matches(console.log(), "(?s)a stock kernel.*Machine model: Xilinx Versal.*locked down");
    assert!(!console.log().contains("violation"));
}

fn with_module(name: &str) -> Setup {
    let module = std::fs::read(built(&format!("test/stock/{name}.ko.xz"))).unwrap();
    Setup::debian("6.12").with_file("it.ko", &xomvisor::kernel_file::decompress(module).unwrap())
}

#[test]
fn debians_kernel_is_kept_from_ram_that_is_added_later() {
    let kib_after_loading = |setup: Setup| {
        let mut linux = Linux::boot(setup.with_late_ram());
        let (_, status) = linux.attempt("insmod it.ko && sleep 2");
        assert!(!linux.log().contains("violation") && !linux.log().contains("Oops"));
        let kib: u64 = linux.run("awk '/MemTotal/ { print $2 }' /proc/meminfo").parse().unwrap();
        (status == Some(0), kib > 1 << 20, linux.log().contains("RAM cannot be added after boot"))
    };
    let confined = with_module("virtio_mem").with(|machine| machine.add_smmu());
    assert_eq!(kib_after_loading(confined), (false, false, true));
    assert_eq!(
        kib_after_loading(with_module("virtio_mem").native()),
        (true, true, false),
        "the control"
    );
}

#[test]
fn debians_driver_for_the_dsus_counters_finds_no_node() {
    let node = r#"/ { dsu-pmu { compatible = "arm,dsu-pmu"; interrupts = <0 90 4>; cpus = <&{/cpus/cpu@0}>; }; };"#;
    let mut linux = Linux::boot(with_module("arm_dsu_pmu").edit_tree(|source| source + node));
    assert_matches(linux.log(), "dsu-pmu is hidden, since its system registers trap");
    linux.run("insmod it.ko && test ! -e /proc/device-tree/dsu-pmu");
    assert!(!linux.log().contains("violation") && !linux.log().contains("Oops"));
}
