//! P16: which keys and values come back from a snapshot, also when their types have changed.

use std::collections::BTreeMap;
use std::fmt::{self, Debug};
use std::net::{IpAddr, SocketAddr};

use chickadee::{Namespace, SnapshotError};
use proptest::prelude::*;
use serde::de::{self, DeserializeOwned, IgnoredAny};
use serde::ser::{self, SerializeSeq};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Value, json};

use crate::parts;
use crate::snapshots::saved;

trait Stored: Clone + Send + Sync + 'static {}
impl<T: Clone + Send + Sync + 'static> Stored for T {}

fn holding<V: Stored>(values: impl IntoIterator<Item = V>) -> Namespace<u64, V> {
    let entries = Namespace::with_max_entries(100);
    for (key, value) in (0..).zip(values) {
        entries.insert(key, value);
    }
    entries
}

fn first_of<V: DeserializeOwned + Stored>(file: &[u8]) -> Result<V, String> {
    let entries = holding([]);
    entries.restore_from(file, 0).map_err(|error| error.to_string())?;
    Ok(entries.get_clone(&0).unwrap())
}

fn read_as<New: DeserializeOwned + Stored>(old: impl Serialize + Stored) -> Result<New, String> {
    first_of(&saved(&holding([old])))
}

#[track_caller]
fn come_back<V: Serialize + DeserializeOwned + PartialEq + Debug + Stored>(
    values: impl IntoIterator<Item = V>,
) {
    for value in values {
        assert_eq!(read_as(value.clone()), Ok(value));
    }
}

#[track_caller]
fn is_refused<V: Debug>(result: Result<V, String>, cause: &str) {
    let message = result.unwrap_err();
    assert!(message.contains(cause), "{message}");
}

/// Declares types that can be saved, restored and compared.
macro_rules! types {
    ($($item:item)*) => {$(#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)] $item)*};
}

types! {
    struct Unit;
    struct Newtype<T>(T);
    struct Field<T> { field: T }
    enum Shape { Unit, Newtype(Option<()>), Tuple(u8, char), Struct { side: i8 } }
    #[serde(untagged)]
    enum Untagged<T> { Only(T) }
    #[serde(tag = "type")]
    enum Internal<T> { Unit, Struct { field: T }, Newtype(Field<T>) }
    #[serde(tag = "type", content = "content")]
    enum Adjacent<T> { Unit, Newtype(T) }
    struct Flattened<T> { direct: T, #[serde(flatten)] rest: Field<T> }
    struct List(Option<Box<List>>);
    struct Link { next: Option<Box<Link>> }
}

/// Alone, and inside everything that serde reads through a buffer.
#[track_caller]
fn come_back_anywhere<V: Serialize + DeserializeOwned + PartialEq + Debug + Stored>(
    values: impl IntoIterator<Item = V>,
) {
    for value in values {
        let (copy, field) = (|| value.clone(), || Field { field: value.clone() });
        come_back([(copy(), Some(Newtype(Untagged::Only(copy()))), Untagged::Only(Some(copy())))]);
        come_back([Internal::Unit, Internal::Struct { field: copy() }, Internal::Newtype(field())]);
        come_back([Adjacent::Unit, Adjacent::Newtype(copy())]);
        come_back([Flattened { direct: copy(), rest: field() }]);
    }
}

fn address() -> IpAddr {
    "2001:db8::7".parse().unwrap()
}

fn shapes() -> Vec<Shape> {
    use Shape::*;
    vec![Unit, Newtype(None), Newtype(Some(())), Tuple(200, 'é'), Struct { side: -128 }]
}

#[test]
fn p16_every_shape_of_value_comes_back_exactly() {
    come_back_anywhere([None, Some(None), Some(Some(None)), Some(Some(Some(1u8)))]);
    come_back_anywhere([None, Some(())]);
    come_back_anywhere([None, Some(Unit)]);
    come_back_anywhere([None, Some(Newtype(None)), Some(Newtype(Some(false)))]);
    come_back_anywhere([None, Some(Value::Null), Some(json!({"a": [1, null, -2.5, "b", {}]}))]);
    come_back_anywhere(shapes());
    come_back_anywhere([BTreeMap::from([((1, None), [0u8; 0]), ((-1, Some(())), [])])]);
    come_back_anywhere([(address(), SocketAddr::from(([10, 0, 0, 1], 80)))]);
    come_back_anywhere([BTreeMap::from([(address(), c"bytes".to_owned())])]);
    come_back([0, u64::MAX.into(), 1 << 64, u128::MAX]);
    come_back([i128::MIN, -(1 << 64) - 1, -(1 << 64), i128::from(i64::MIN) - 1, -1, i128::MAX]);
    for bits in [0x8000_0000, 0x7fc0_1234, 0x7f80_0000, 1] {
        assert_eq!(read_as(f32::from_bits(bits)).map(f32::to_bits), Ok(bits));
        let bits = u64::from(bits) << 32 | 1;
        assert_eq!(read_as(f64::from_bits(bits)).map(f64::to_bits), Ok(bits));
    }
}

#[test]
fn p16_what_only_json_could_read_comes_back() {
    types! {
        #[serde(untagged)]
        enum Body { Text(String), Bytes(std::ffi::CString) }
        struct Sparse {
            #[serde(default, skip_serializing_if = "Vec::is_empty")]
            tags: Vec<u8>,
            #[serde(flatten)]
            rest: BTreeMap<IpAddr, Value>,
        }
    }
    come_back([vec![], vec![1]].map(|tags| Sparse { tags, rest: [(address(), json!(1))].into() }));
    come_back([Body::Text("a".into()), Body::Bytes(c"a".into()), Body::Bytes(c"\xff".into())]);
    let raw = serde_json::value::to_raw_value(&json!([1, "a"])).unwrap();
    assert_eq!(read_as::<Box<serde_json::value::RawValue>>(raw).unwrap().get(), r#"[1,"a"]"#);
    let value = (Some(address()), Shape::Unit, Field { field: () });
    assert_eq!(read_as(value.clone()), Ok(serde_json::to_value(value).unwrap()));
}

/// Its human-readable form is rounded, and it has none if it is negative.
#[derive(Clone, Debug, PartialEq)]
struct Cents(i64);

impl Serialize for Cents {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if !serializer.is_human_readable() {
            return serializer.serialize_i64(self.0);
        }
        let mut parts = serializer.serialize_seq(None)?;
        parts.serialize_element(&(self.0 / 100))?;
        if self.0 < 0 { Err(ser::Error::custom("it is negative")) } else { parts.end() }
    }
}

impl<'de> Deserialize<'de> for Cents {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            <[i64; 1]>::deserialize(deserializer).map(|[whole]| Cents(whole * 100))
        } else {
            Untagged::deserialize(deserializer).map(|Untagged::Only(cents)| Cents(cents))
        }
    }
}

#[test]
fn p16_a_compact_form_is_used_wherever_serde_can_read_it() {
    come_back([vec![Some(Newtype(Cents(199))), Some(Newtype(Cents(-199))), None]]);
    come_back_anywhere([Cents(200)]);
    assert_eq!(read_as((Cents(-5), 1)), Ok((Untagged::Only(-5), 1)));
}

#[test]
fn p16_fields_and_variants_are_matched_by_name() {
    types! {
        enum OldRole { Guest, Member { since: u8, level: u8 } }
        enum NewRole { Banned, Member { level: u8, since: u8 }, Guest }
        struct Old { price: u32, stock: u32, gone: (IpAddr, Vec<Shape>), note: String, roles: Vec<OldRole> }
        struct New { roles: Vec<NewRole>, stock: u64, price: Option<f64>, #[serde(default)] added: u8, #[serde(alias = "note")] text: String }
    }
    let roles = vec![OldRole::Guest, OldRole::Member { since: 1, level: 2 }];
    let old = Old { price: 999, stock: 3, gone: (address(), shapes()), note: "a".into(), roles };
    let roles = vec![NewRole::Guest, NewRole::Member { since: 1, level: 2 }];
    let new = New { roles, stock: 3, price: Some(999.0), added: 0, text: "a".into() };
    assert_eq!(read_as(old), Ok(new));
}

#[test]
fn p16_a_value_that_would_change_is_refused() {
    is_refused(read_as::<u8>(256), "256");
    is_refused(read_as::<u64>(-1), "-1");
    is_refused(read_as::<f32>(0.1f64), "rounded");
    is_refused(read_as::<f64>(u64::MAX), "rounded");
    is_refused(read_as::<u8>(None::<u8>), "expected u8");
    is_refused(read_as::<(u8, u8)>((1, 2, 3)), "more items");
    is_refused(read_as::<Shape>(0), "expected enum");
    is_refused(read_as::<Shape>(BTreeMap::from([(0, ())])), "name");
    is_refused(read_as::<Field<u8>>(BTreeMap::from([(0, 1)])), "name");
    is_refused(read_as::<Field<u8>>(json!({})), "missing field `field`");
    assert!(read_as::<u8>("é".repeat(9999)).unwrap_err().chars().count() < 500);
}

#[test]
fn p16_an_entry_that_no_longer_fits_its_type_costs_no_other() {
    types! { enum Fewer { Unit, Struct { side: i8 } } }
    let after = holding([]);
    let error = after.restore_from(&saved(&holding(shapes()))[..], 0).unwrap_err();
    assert!(matches!(error, SnapshotError::Deserialize { .. }));
    let message = error.to_string();
    assert!(message.contains("unknown variant") && message.contains("3 left out, 2 restored"));
    let expected = [Some(Fewer::Unit), Some(Fewer::Struct { side: -128 })];
    assert_eq!([0, 4].map(|key| after.get_clone(&key)), expected);
}

/// It takes its struct only as a sequence.
#[derive(Clone, Debug, PartialEq)]
struct Positional(u8);

impl<'de> Deserialize<'de> for Positional {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_struct("Field", &["field"], Positional(0))
    }
}

impl<'de> de::Visitor<'de> for Positional {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a sequence")
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        Ok(Self(items.next_element()?.unwrap()))
    }
}

#[test]
fn p16_implementations_that_were_written_for_version_1_still_work() {
    fn or_none<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Vec<u8>>, D::Error> {
        Ok(Option::deserialize(input).unwrap_or_default())
    }
    fn unread<'de, D: Deserializer<'de>>(_: D) -> Result<(), D::Error> {
        Ok(())
    }
    types! {
        struct Lenient(#[serde(deserialize_with = "or_none")] Option<Vec<u8>>, #[serde(deserialize_with = "unread")] (), u8);
    }
    assert_eq!(read_as((Some([1, 300, 2]), (), 7)), Ok(Lenient(None, (), 7)));
    assert_eq!(read_as(vec![Field { field: 7 }]), Ok(vec![Positional(7)]));
    is_refused(read_as::<Positional>(BTreeMap::from([("other", 7)])), "expected a sequence");
    assert_eq!(read_as(c"ab".to_owned()), Ok(b"ab".to_vec()));
    assert_eq!(read_as(b"ab".to_vec()), Ok(c"ab".to_owned()));
}

#[test]
fn p16_a_value_that_could_not_be_restored_fails_in_the_save() {
    #[derive(Clone)]
    struct Miscounted;
    impl Serialize for Miscounted {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.serialize_seq(Some(1))?.end()
        }
    }
    fn save(value: impl Serialize + Stored) -> Result<usize, String> {
        holding([value]).save_to(Vec::new(), 0).map_err(|error| error.to_string())
    }
    let arrays = |depth| (0..depth).fold(Value::Null, |inner, _| Value::Array(vec![inner]));
    let links =
        |depth| (1..depth).fold(Link { next: None }, |next, _| Link { next: Some(next.into()) });
    come_back([arrays(512)]);
    come_back([Untagged::Only(arrays(512))]);
    come_back([links(512)]);
    is_refused(save(arrays(513)), "nested more than 512");
    is_refused(save(links(513)), "nested more than 512");
    is_refused(save(Miscounted), "promised 1 items, and gave 0");
}

fn file_of(version: u8, value: &[u8]) -> Vec<u8> {
    parts::around(version, &[&parts::PREAMBLE[..], &[0], value].concat())
}

#[test]
fn p16_deep_nesting_and_huge_lengths_are_refused() {
    for level in [&[0x81][..], &[0x9f], &[0xa1, 0x61, b'a'], &[0xc6], &[0xc7, 0x82]] {
        let file = file_of(2, &level.repeat(200_000));
        is_refused(first_of::<Value>(&file), "nested");
        is_refused(first_of::<Untagged<Value>>(&file), "nested");
        is_refused(first_of::<Field<IgnoredAny>>(&file), "nested");
    }
    // It would go on for ever without reading a byte.
    is_refused(first_of::<List>(&file_of(2, &[0])), "nested");
    for head in [0x5b, 0x7b, 0x9b, 0xbb] {
        let file = file_of(2, &[head, 0, 0, 0, 0, 0x7f, 0xff, 0xff, 0xff, 0]);
        is_refused(first_of::<Value>(&file), "beyond the end");
    }
    // Each of these lengths would fit alone, and reserving them all would take hundreds of megabytes.
    let greedy = [[0x99, 0x80, 0].repeat(500), vec![0; 40_000]].concat();
    is_refused(first_of::<Untagged<Value>>(&file_of(2, &greedy)), "beyond the end");
}

/// AddressSanitizer keeps locals off the stack, which hides its depth.
#[cfg(not(chickadee_asan))]
#[test]
fn p16_version_1_nests_as_deep_as_the_stack_allows() {
    // The entry's length, of 1,009 bytes, follows it.
    let list = first_of::<List>(&file_of(1, &[&[1; 1000][..], &[0, 0xf1, 0x07]].concat())).unwrap();
    assert_eq!(std::iter::successors(Some(&list), |list| list.0.as_deref()).count(), 1001);
    is_refused(first_of::<List>(&file_of(1, &vec![1; 1_000_000])), "nested");
}

type Everything = (Vec<Shape>, [Option<Option<()>>; 3], (u128, i128, f32, f64), Flattened<IpAddr>);

fn everything() -> Everything {
    let numbers = (u128::MAX, i128::MIN, 0.1, 0.1);
    let flattened = Flattened { direct: address(), rest: Field { field: address() } };
    (shapes(), [None, Some(None), Some(Some(()))], numbers, flattened)
}

/// Never write this file again.
#[test]
fn p16_every_shape_in_a_file_of_version_2_opens() {
    assert_eq!(
        first_of(include_bytes!("../snapshots/version-2-shapes.snapshot")),
        Ok(everything())
    );
}

fn json() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        any::<String>().prop_map(Value::from),
    ];
    leaf.prop_recursive(5, 40, 5, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..5).prop_map(Value::from),
            prop::collection::vec((any::<String>(), inner), 0..5).prop_map(Value::from_iter),
        ]
    })
}

proptest! {
    #![proptest_config(crate::seeded::config(200))]

    #[test]
    fn p16_any_json_comes_back(value in prop::option::of(json()), wide: (u128, i128), shift in 0..128) {
        come_back([(Untagged::Only(value.clone()), value, wide.0 >> shift, wide.1 >> shift)]);
    }
}
