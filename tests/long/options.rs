//! Linux 7.3 with `tests/linux/options.config`.

use xomvisor_tests::{Linux, Setup, assert_matches, build_module, built};

/// It keeps one allocation for good, and has a variable that only its init uses.
const MODULE: &str = r#"#include <linux/slab.h>
static int size __initdata = 4096;
static void *volatile kept;
static int __init start(void) { kept = kmalloc(READ_ONCE(size), GFP_KERNEL); return kept ? 0 : -ENOMEM; }
static void __exit stop(void) { }
module_init(start);
module_exit(stop);
MODULE_LICENSE("GPL");"#;

#[test]
fn a_module_with_extended_versions_and_allocation_tags_is_linked_as_linux_loads_it() {
    let module = build_module(&built("test/options"), "tagged", MODULE, &["LLVM=1"]);
    assert!(memchr::memmem::find(&module, b"__version_ext_names").is_some());
    // Only while it is profiling does Linux move the tags.
    for (profiling, counted) in [("1", "4096 1"), ("1,compressed", "4096 1"), ("never", "")] {
        let setup = Setup::kernel("options")
            .with(|machine| machine.append += &format!(" sysctl.vm.mem_profiling={profiling}"));
        let mut linux = Linux::boot(setup.with_file("tagged.ko", &module));
        for _ in 0..2 {
            linux.run("insmod tagged.ko");
            assert_eq!(
                linux.run(r"awk '/\[tagged\]/ { print $1, $2 }' /proc/allocinfo 2>/dev/null; true"),
                counted
            );
            linux.run("rmmod tagged && insmod linking.ko && rmmod linking");
        }
        linux.assert_clean();
    }
}

#[test]
fn ram_that_is_offered_after_boot_is_refused() {
    let mut linux = Linux::boot(Setup::kernel("options").board("iommu=smmuv3").with_late_ram());
    assert_matches(&linux.run("sleep 2; dmesg"), "xomvisor: RAM cannot be added after boot");
    assert_eq!(linux.run("grep -c 'System RAM (virtio_mem)' /proc/iomem; true"), "0");
    linux.assert_clean();
}

#[test]
fn root_cannot_stop_the_machine_through_dev_mem() {
    let mut linux = Linux::boot(Setup::kernel("options").config("on-violation = \"halt\";"));
    let (setter, hypervisor) =
        (linux.setter_address(), linux.summary_address("kept from the guest at"));
    assert_matches(&linux.attempt(&format!("devmem {setter}")).0, "Operation not permitted");
    assert_matches(&linux.attempt(&format!("devmem {hypervisor}")).0, "Bus error");
    linux.assert_clean();
}
