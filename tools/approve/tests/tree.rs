//! What stands for a kernel, worked out from made-up build trees.

use xomvisor_abi::manifest::EPOCH_OFFSET;
use xomvisor_approve::{Demands, REVISION_FILE, Target, prepare_tree};
use xomvisor_module_linker::approval::digest;
use xomvisor_support::files;

const OPTIONS: &str = "CONFIG_XOMVISOR=y\nCONFIG_XOMVISOR_MODULE_EPOCH=0\n";

fn prepare(
    release: &str,
    options: &str,
    patches: Option<&str>,
) -> anyhow::Result<(Target, Demands)> {
    let folder = tempfile::tempdir()?;
    let write = |name: &str, text: &str| files::update(&folder.path().join(name), text.as_bytes());
    write("include/config/kernel.release", release)?;
    write("include/config/auto.conf", options)?;
    if let Some(patches) = patches {
        write(&format!("source/{REVISION_FILE}"), patches)?;
    }
    prepare_tree(folder.path())?;
    Target::open_with_demands(folder.path())
}

fn with_options(options: &str) -> (Target, Demands) {
    prepare("6.12.1", options, Some("one")).unwrap()
}

#[test]
fn only_the_same_release_options_and_patches_make_the_same_kernel() {
    let kernel =
        |release, options, patches| prepare(release, options, Some(patches)).unwrap().0.kernel;
    let first = kernel("6.12.1", OPTIONS, "one");
    assert_eq!(kernel("6.12.1", OPTIONS, "one"), first, "in another folder, with another key");
    let more = format!("{OPTIONS}CONFIG_NET=y\n");
    for other in [
        kernel("6.12.2", OPTIONS, "one"),
        kernel("6.12.1", &more, "one"),
        kernel("6.12.1", OPTIONS, "two"),
    ] {
        assert_ne!(other[..EPOCH_OFFSET], first[..EPOCH_OFFSET]);
    }
    let revision = with_options(OPTIONS).1.build.unwrap().revision;
    assert_eq!(revision, format!("patches one, wrapper {}", xomvisor_cc::revision()));
}

#[test]
fn a_new_epoch_changes_nothing_else_so_no_module_is_built_again() {
    let [(old, old_demands), (new, new_demands)] =
        [OPTIONS, &OPTIONS.replace("=0", "=258")].map(with_options);
    assert_eq!(new.kernel[..], [&old.kernel[..EPOCH_OFFSET], &[2, 1, 0, 0]].concat());
    assert_eq!(new_demands, old_demands);
}

#[test]
fn each_way_of_signing_has_a_scheme_of_its_own() {
    let scheme = |names: &[&str]| {
        let lines: String =
            names.iter().map(|name| format!("CONFIG_XOMVISOR_{name}=y\n")).collect();
        with_options(&format!("{OPTIONS}{lines}")).1.build.unwrap().scheme
    };
    let all = ["MODIFIER_SP", "MODIFIER_PARTS", "HINT_SPACE", "POINTERS", "BRANCHES", "ONE_KEY"];
    let mut schemes = std::collections::BTreeSet::from([scheme(&[])]);
    for name in all {
        assert!(schemes.insert(scheme(&[name])), "{name}");
    }
    // A module's returns go by address in both.
    assert_eq!(scheme(&["MODIFIER_NUMBER"]), scheme(&["MODIFIER_FUNCTION"]));
}

#[test]
fn strictness_voids_the_approvals_that_were_given_without_it() {
    let (lax, lax_demands) = with_options(OPTIONS);
    let (strict, strict_demands) =
        with_options(&format!("{OPTIONS}CONFIG_XOMVISOR_MODULE_STRICT=y\n"));
    assert!(strict_demands.is_strict && !lax_demands.is_strict);
    assert_ne!(strict.kernel[..EPOCH_OFFSET], lax.kernel[..EPOCH_OFFSET]);
}

#[test]
fn a_tree_of_an_earlier_release_stands_for_what_it_did() {
    let options = "CONFIG_XOMVISOR_ONE_KEY=y\nCONFIG_XOMVISOR=y\nCONFIG_XOMVISOR_MODULE_KEY=\n";
    let (target, demands) = prepare("6.12.1", options, None).unwrap();
    assert_eq!(target.kernel, digest(&[b"6.12.1CONFIG_XOMVISOR=y\nCONFIG_XOMVISOR_ONE_KEY=y"]));
    assert!(demands.one_key && demands.build.is_none());

    let error = prepare("6.12.1", OPTIONS, None).unwrap_err().to_string();
    assert!(error.contains("the source has no revision"), "{error}");
}
