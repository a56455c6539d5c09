//! Judging the head of a manifest.

use xomvisor_abi::call::Cause;
use xomvisor_abi::manifest::{EPOCH_OFFSET, Head, MAX_AREA, Table};
use xomvisor_approve::{Key, Manifest};
use xomvisor_module_linker::approval::{Trust, explain, identity};

fn approved() -> (Key, Trust, Head) {
    let key = Key::generate().unwrap();
    let trust =
        Trust { kernel: [1; 32], keys: vec![[2; 32], key.public()], revoked: vec![[3; 32]] };
    let images = [4096, 4096, 0, 0].map(|size| vec![0; size]);
    let bytes = Manifest { images, ..Manifest::default() }.sign(&key, trust.kernel);
    (key, trust, bytemuck::pod_read_unaligned(&bytes[..size_of::<Head>()]))
}

fn judge(trust: &Trust, head: Head) -> Result<(), Cause> {
    trust.judge(head, head.total_size()).map(|approval| assert_eq!(*approval.head(), head))
}

#[test]
fn no_byte_of_a_head_can_change() {
    let (_, trust, head) = approved();
    assert_eq!((judge(&trust, head), head.total_size()), (Ok(()), 272 + 64 + 32));
    for index in 0..size_of::<Head>() {
        let mut changed = head;
        bytemuck::bytes_of_mut(&mut changed)[index] ^= 1;
        assert!(judge(&trust, changed).is_err(), "{index}");
    }
}

#[test]
fn each_refusal_has_its_own_cause() {
    let (key, trust, head) = approved();
    let signed = |edit: fn(&mut Head)| {
        let mut head = head;
        edit(&mut head);
        judge(&trust, Head { signature: key.sign(head.signed()), ..head })
    };
    assert_eq!(signed(|head| head.version = 2), Err(Cause::Version));
    assert_eq!(signed(|head| head.kernel[27] = 0), Err(Cause::Kernel));
    assert_eq!(signed(|head| head.key[0] ^= 1), Err(Cause::Key));
    assert_eq!(signed(|head| head.sizes[7] = MAX_AREA + 1), Err(Cause::Oversized));
    assert_eq!(signed(|head| head.sizes[0] = MAX_AREA), Ok(()));
    assert_eq!(signed(|head| head.fixups = Table { offset: 4084, size: 12 }), Ok(()));
    let unsound: [fn(&mut Head); 6] = [
        |head| head.magic += 1,
        |head| head.sizes[0] = 0,
        |head| head.sizes[3] = 8,
        |head| head.body_size = 4,
        |head| head.exports = Table { offset: 2, size: 0 },
        |head| head.fixups = Table { offset: 4088, size: 12 },
    ];
    assert_eq!(unsound.map(signed), [Err(Cause::Damaged); 6]);
    assert_eq!(trust.judge(head, head.total_size() + 1), Err(Cause::Damaged));
    assert_eq!(judge(&trust, Head { pointers: 1, ..head }), Err(Cause::Altered));

    let texts: std::collections::BTreeSet<_> =
        Cause::ALL.iter().map(|cause| explain(*cause)).collect();
    assert_eq!(texts.len(), Cause::ALL.len());
}

#[test]
fn a_weak_key_approves_nothing_even_if_it_is_trusted() {
    // The neutral point, for which this signature fits every message.
    let (_, trust, head) = approved();
    let neutral = std::array::from_fn(|index| u8::from(index == 0));
    let head = Head { key: neutral, signature: [neutral, [0; 32]], ..head };
    assert_eq!(judge(&Trust { keys: vec![neutral], ..trust }, head), Err(Cause::Altered));
}

#[test]
fn a_revocation_holds_for_every_key_and_kernel_and_for_no_other_module() {
    let [(_, trust, head), (_, _, other)] = [approved(), approved()];
    assert_eq!(identity(&head), identity(&Head { kernel: [9; 32], ..other }));
    assert_ne!(identity(&head), identity(&Head { contents: [9; 32], ..head }));
    assert_eq!(
        judge(&Trust { revoked: vec![identity(&other)], ..trust }, head),
        Err(Cause::Revoked)
    );
}

#[test]
fn an_approval_holds_in_its_own_epoch_and_in_no_later_one() {
    let (key, trust, head) = approved();
    let in_epoch = |epoch: u32| {
        let mut kernel = trust.kernel;
        kernel[EPOCH_OFFSET..].copy_from_slice(&epoch.to_le_bytes());
        kernel
    };
    let head = Head { kernel: in_epoch(255), ..head };
    let head = Head { signature: key.sign(head.signed()), ..head };
    let judged_in = |epoch, head| judge(&Trust { kernel: in_epoch(epoch), ..trust.clone() }, head);
    assert_eq!(
        [0, 255, 256].map(|epoch| judged_in(epoch, head)),
        [Ok(()), Ok(()), Err(Cause::Kernel)]
    );
    let later = Trust { kernel: in_epoch(256), ..trust.clone() };
    let heads = [head, Head { kernel: in_epoch(256), ..head }, Head { kernel: [0; 32], ..head }];
    assert_eq!(heads.map(|head| later.has_voided(&head)), [true, false, false]);
    assert_eq!(judged_in(256, Head { kernel: in_epoch(256), ..head }), Err(Cause::Altered));
}
