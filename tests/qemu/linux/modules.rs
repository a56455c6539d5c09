//! Modules and static keys.

use xomvisor_tests::{assert_matches, build_module, built};

use super::*;

/// The default setting, and the one under which Linux links a module itself.
const BOTH: [&str; 2] = ["", VERIFY];

#[test]
fn modules_load_and_unload_and_give_their_pages_back() {
    for config in BOTH {
        let mut linux =
            Linux::boot(Setup::linux().with(|machine| machine.add_smmu()).config(config));
        let cycle = "insmod probe.ko && insmod linking.ko && rmmod probe && rmmod linking || exit";
        linux.run(cycle);
        let pool = linux.status("pool_used");
        linux.run(&format!("for i in $(seq 20); do {cycle}; done"));
        assert_eq!(linux.status("pool_used"), pool);
        linux.assert_clean();
    }
}

#[test]
fn static_keys_flip_in_the_kernel_and_in_a_module() {
    for config in BOTH {
        let mut linux = Linux::boot(Setup::linux().config(config));
        linux.run("insmod probe.ko");
        let file = "/sys/module/probe/parameters/branch";
        for (value, branches) in [(1, "on on"), (0, "off off"), (1, "on on")] {
            let calls = linux.status("exits/call");
            assert_eq!(linux.run(&format!("echo {value} > {file}; cat {file}")), branches);
            assert!(
                linux.status("exits/call") - calls > 3,
                "the kernel's own sites were flipped too"
            );
        }
        linux.assert_clean();
    }
}

#[test]
fn a_module_that_reads_a_key_is_refused_by_name() {
    let mut linux = Linux::boot(Setup::linux().config("on-violation = \"halt\";"));
    let (log, status) = linux.attempt("insmod reads-key.ko");
    assert_matches(&log, r"module refused: forbidden instruction `mrs x\d+, APIBKeyLo_EL1`");
    assert_matches(
        &log,
        r"reads_key: forbidden instruction d53821.. at (steal_key|init_module)\+0x",
    );
    assert!(status == Some(1) && !log.contains("the key is"));
    linux.run("insmod probe.ko");
    linux.assert_clean();
}

#[test]
fn control_without_lockdown_that_module_runs() {
    let mut linux = Linux::boot(Setup::linux().config(NO_LOCKDOWN));
    let trapped = linux.status("protections/fine_grained_traps") == 1;
    assert_matches(
        &linux.attempt("insmod reads-key.ko").0,
        if trapped { "violation: read of APIBKeyLo_EL1" } else { "the key is set" },
    );
}

#[test]
fn deny_refuses_every_module() {
    let mut linux = Linux::boot(Setup::linux().config("modules = \"deny\";"));
    let (log, status) = linux.attempt("insmod probe.ko");
    assert!(
        status == Some(1) && log.contains("probe: the hypervisor is set to deny modules"),
        "{log}"
    );
    linux.assert_clean();
}

#[test]
fn deny_refuses_a_module_before_the_kernel_acts_on_anything_that_it_names() {
    for (config, is_read) in [("modules = \"deny\";", false), (VERIFY, true)] {
        let (log, _) = Linux::boot(Setup::linux().config(config)).attempt("insmod calls-back.ko");
        assert_eq!(log.contains("names a callback that modules cannot use"), is_read, "{log}");
        assert_eq!(log.contains("the hypervisor is set to deny modules"), !is_read, "{log}");
        assert!(!log.contains("apply_alternatives"), "it is never called: {log}");
    }
}

/// It passes `LLVM=1`, as DKMS does.
fn own_module(name: &str, source: &str) -> Vec<u8> {
    build_module(&built("test/default"), name, source, &["LLVM=1"])
}

#[test]
fn a_module_gets_the_kernels_compiler_whichever_clang_make_is_told_of() {
    let source = r#"static_assert(__clang_major__ * 10000 + __clang_minor__ * 100 + __clang_patchlevel__ == CONFIG_CLANG_VERSION);
        MODULE_LICENSE("GPL");"#;
    for arguments in [&["LLVM=1", "CC=clang", "LD=ld.lld"][..], &["LLVM=-3"]] {
        let module = build_module(&built("test/default"), "it", source, arguments);
        assert!(xomvisor::approve::stored(&module).unwrap().is_some(), "{arguments:?}");
    }
}

#[test]
fn a_proprietary_modules_weak_import_of_a_gpl_symbol_stays_null() {
    let exporter = r#"int for_anyone, for_gpl; EXPORT_SYMBOL(for_anyone); EXPORT_SYMBOL_GPL(for_gpl); MODULE_LICENSE("GPL");"#;
    let importer = |licence| {
        format!(
            r#"extern int for_anyone __weak, for_gpl __weak; MODULE_LICENSE("{licence}");
            static int *const all[] = {{ &for_anyone, &for_gpl }};
            int init_module(void) {{ pr_err("has %d and %d\n", !!READ_ONCE(all[0]), !!READ_ONCE(all[1])); return 0; }}"#
        )
    };
    let mut setup = Setup::linux().with_file("exporter.ko", &own_module("exporter", exporter));
    for licence in ["Proprietary", "GPL"] {
        setup = setup.with_file(&format!("{licence}.ko"), &own_module(licence, &importer(licence)));
    }
    let mut linux = Linux::boot(setup);
    assert_matches(&linux.run("insmod exporter.ko && insmod Proprietary.ko"), "has 1 and 0");
    assert_matches(&linux.run("insmod GPL.ko"), "has 1 and 1");
}

#[test]
fn a_module_with_65536_static_branches_loads_in_the_least_ram_and_flips_them() {
    let source = r#"DEFINE_STATIC_KEY_FALSE(many); MODULE_LICENSE("GPL");
        /* Each branch skips an increment while the key is on. */
        asm(".text; .type count, %function; count: mov x0, #0\n"
            ".rept 65536\n1: nop; add x0, x0, #1\n2:\n"
            ".pushsection __jump_table, \"aw\"; .align 3; .long 1b - ., 2b - .; .quad many - .; .popsection\n"
            ".endr\nret\n");
        long count(void);
        int init_module(void)
        {
            long before = count();

            static_branch_enable(&many);
            pr_err("counted %ld, then %ld\n", before, count());
            return 0;
        }"#;
    let module = own_module("branchy", source);
    for config in BOTH {
        let setup = Setup::linux()
            .with(|machine| (machine.memory, machine.smp) = (256, 1))
            .board("iommu=smmuv3");
        let mut linux = Linux::boot(setup.with_file("branchy.ko", &module).config(config));
        assert_matches(&linux.run("insmod branchy.ko"), "counted 65536, then 0");
        linux.assert_clean();
    }
}
