//! Voiding every earlier approval.

use std::mem::offset_of;

use xomvisor::approve::{self, Target};
use xomvisor_abi::manifest::{Approver, EPOCH_OFFSET};
use xomvisor_guest_loader::image::Image;
use xomvisor_tests::{approver, assert_matches, module, xomvisor};

use super::*;

const VOID: &str = "its approval is from an earlier epoch, and void";

/// Changes what `CONFIG_XOMVISOR_MODULE_EPOCH=1` changes. The approver follows the 8 bytes of boot flags.
fn raise_epoch(image: &mut [u8]) {
    let boot_flags = Image::parse(image).unwrap().descriptor.unwrap().boot_flags as usize;
    image[boot_flags + 8 + offset_of!(Approver, kernel) + EPOCH_OFFSET] += 1;
}

#[test]
fn raising_the_epoch_voids_an_approval_until_it_is_given_again() {
    let raised = Setup::linux().edit_kernel(|image| raise_epoch(image));
    let kernel = Target::open(&raised.kernel).unwrap().kernel;
    let renewed = approve::approve(&module("leaver.ko"), &approver().0, kernel).unwrap();
    let arguments = ["check", raised.kernel.to_str().unwrap(), "test/default/modules/leaver.ko"];
    assert_matches(&xomvisor(&arguments).1, &format!("approval: {VOID}"));

    let mut linux = Linux::boot(raised.with_file("renewed.ko", &renewed));
    assert_matches(&linux.attempt("insmod leaver.ko").0, &format!("leaver: refused: {VOID}"));
    linux.run("insmod renewed.ko");

    let mut control = Linux::boot(Setup::linux().with_file("renewed.ko", &renewed));
    control.run("insmod leaver.ko && rmmod leaver && insmod renewed.ko");
}
