//! The whole sweep, and its control: a kernel from before exceptions could be fatal.

use xomvisor_tests::sweep::Exception::{Fault, Interrupt};
use xomvisor_tests::sweep::{self, Extent, Harm, Report};
use xomvisor_tests::{Setup, built};

use crate::released;

/// The last commit whose kernel took masking DAIF to rule out every exception.
const UNMENDED: &str = "caa4c0a";

/// It has FEAT_PAuth2, and lacks FEAT_FPAC and FEAT_FGT.
const NEOVERSE_V1: &str = "neoverse-v1";

fn sweep_all(setup: Setup) -> Report {
    let report = sweep::run(setup, &built("vmlinux"), Extent::Full);
    report.assert_clean();
    assert_eq!(report.sites_tried, report.sites);
    report
}

#[test]
fn no_exception_steers_the_kernel_or_shows_a_signature_on_max() {
    sweep_all(Setup::linux());
}

#[test]
fn no_exception_steers_the_kernel_or_shows_a_signature_on_neoverse_v1() {
    assert!(sweep_all(Setup::linux().cpu(NEOVERSE_V1)).failure_reveals);
}

#[test]
fn the_sweep_finds_the_holes_of_a_kernel_that_resumed_any_fault() {
    let kernel = released::build(UNMENDED, &["kernel/Image", "kernel/vmlinux"], "").join("kernel");
    let setup = Setup::linux().without_test_key().cpu(NEOVERSE_V1);
    let setup = setup.with(|machine| machine.kernel = kernel.join("Image"));
    let routines = [
        "xom_sign_new_task",
        "xom_frame_advance",
        "xom_frame_fix_pc",
        "xom_frame_fix_reg",
        "close_frame",
        "xom_ret_to_kernel",
        "spectre_bhb_enable_mitigation",
        "el0t_64_sync",
        "vfs_llseek",
    ];
    let report = sweep::run(setup, &kernel.join("vmlinux"), Extent::Only(&routines));
    assert!(report.unreached.is_empty(), "{report}");

    // They keep LR in x11, and the words that they will sign in others that no signature covers.
    report.assert_found("xom_sign_new_task", Fault, Harm::Pc, Some(11));
    report.assert_found("xom_sign_new_task", Fault, Harm::Signature, Some(1));
    report.assert_found("xom_frame_fix_pc", Fault, Harm::Pc, Some(11));
    report.assert_found("close_frame", Fault, Harm::Pc, Some(11));
    report.assert_found("close_frame", Fault, Harm::Signature, Some(5));

    // `xom_load_frame` loads the stored signature once it has the right one for a forged ELR.
    for routine in
        ["xom_frame_advance", "xom_frame_fix_pc", "xom_frame_fix_reg", "xom_ret_to_kernel"]
    {
        report.assert_found(routine, Fault, Harm::Leak, Some(5));
    }
    report.assert_found("spectre_bhb_enable_mitigation", Fault, Harm::Vectors, None);
    report.assert_found("el0t_64_sync", Fault, Harm::Key, None);

    // An interrupt comes between an authentication and its check.
    report.assert_found("vfs_llseek", Interrupt, Harm::Leak, None);
    report.assert_found("vfs_llseek", Interrupt, Harm::Oracle, None);
}
