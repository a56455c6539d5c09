use xomvisor_abi::descriptor::{OFFSET, Span};
use xomvisor_guest_loader::config::Config;
use xomvisor_guest_loader::image::{Error, Image};
use xomvisor_guest_loader::module_trust::Wishes;
use xomvisor_module_linker::Linkage;
use xomvisor_module_linker::approval::Trust;

use crate::{protected_kernel, put, with_tree};

/// Where the approver is, and its last four fields.
const APPROVER: usize = 0x3010;
const FIELDS: [i32; 4] = [0x100, 0x12c, 0x200, 8];

fn kernel(version: u8, fields: [i32; 4]) -> Vec<u8> {
    let mut file = protected_kernel();
    (file[OFFSET + 8], file[OFFSET + 16]) = (version, 2);
    put(&mut file, APPROVER, [[1; 32], [2; 32]].as_flattened());
    put(&mut file, APPROVER + 64, fields.map(i32::to_le_bytes).as_flattened());
    file
}

fn settle(file: &[u8], properties: &str) -> Result<Option<(Trust, Linkage)>, String> {
    let node = format!(
        "/ {{ chosen {{ xomvisor {{ compatible = \"xomvisor,config\"; {properties} }}; }}; }};"
    );
    with_tree(&node, |tree, chosen| {
        Config::read(&tree.root(), chosen).map_err(|error| error.to_string())?;
        let settled = Image::parse(file)
            .and_then(|image| Wishes::read(chosen).settle(file, &image.descriptor.unwrap()));
        settled.map_err(|error| error.to_string())
    })
}

#[test]
fn approval_is_the_default_only_for_a_kernel_with_a_key() {
    let settings = ["", "modules = \"approved\";", "modules = \"verify\";"];
    let required =
        |file: Vec<u8>| settings.map(|setting| settle(&file, setting).map(|it| it.is_some()));
    assert_eq!(required(kernel(2, FIELDS)), [Ok(true), Ok(true), Ok(false)]);
    assert_eq!(
        required(protected_kernel()),
        [Ok(false), Err(Error::NoApprover.to_string()), Ok(false)]
    );
    assert_eq!(settle(&kernel(1, FIELDS), ""), Err(Error::Damaged("flags").to_string()));
}

#[test]
fn the_tree_adds_keys_and_revocations_to_what_the_kernel_says() {
    let [three, four, five] = ["03", "04", "05"].map(|byte| byte.repeat(32));
    let properties = format!("module-keys = [{three}], [{four}]; revoked-modules = [{five}];");
    let trust =
        Trust { kernel: [2; 32], keys: vec![[1; 32], [3; 32], [4; 32]], revoked: vec![[5; 32]] };
    let linkage = Linkage {
        exports: Span { start: 0x3150, end: 0x3180 },
        is_relative: false,
        capabilities: 0x3258,
    };
    assert_eq!(settle(&kernel(2, FIELDS), &properties), Ok(Some((trust, linkage))));
    assert!(settle(&kernel(2, [0, 0, 0, 4]), "").unwrap().unwrap().1.is_relative);

    let list = |bytes: usize| {
        settle(&kernel(2, FIELDS), &format!("revoked-modules = [{}];", "00".repeat(bytes)))
    };
    assert!(list(32 << 10).is_ok());
    for bytes in [31, (32 << 10) + 32] {
        assert!(
            list(bytes)
                .unwrap_err()
                .contains("revoked-modules must be a list of at most 1024 values of 32 bytes")
        );
    }
}

#[test]
fn a_revoked_key_is_not_trusted_wherever_else_it_is_named() {
    let [own, three, four] = ["01", "03", "04"].map(|byte| byte.repeat(32));
    let keys = |revoked: &str| {
        let properties = format!("module-keys = [{own}{three}{four}]; revoked-keys = [{revoked}];");
        settle(&kernel(2, FIELDS), &properties).map(|it| it.unwrap().0.keys)
    };
    assert_eq!(keys(&format!("{own}{four}")), Ok(vec![[3; 32]]));
    assert_eq!(keys(&format!("{own}{three}{four}")), Ok(vec![]));
    assert!(keys("0101").unwrap_err().contains("revoked-keys must be a list"));
}

#[test]
fn every_place_that_an_approver_names_is_in_rodata() {
    let wrong =
        [(0, -0x54), (0, 0x200), (0, 2), (1, 0x2fb0), (1, i32::MIN), (2, 0x2f8c), (2, 1), (3, 0)];
    for (field, value) in wrong {
        let mut fields = FIELDS;
        fields[field] = value;
        assert_eq!(
            settle(&kernel(2, fields), ""),
            Err(Error::Damaged("approver").to_string()),
            "{fields:x?}"
        );
    }
    assert!(settle(&kernel(2, [-0x50, 0x2fac, 0x2f88, 8]), "").is_ok());
}
