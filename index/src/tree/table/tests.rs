//! A table against a plain ordered map.

use super::*;

fn contents(table: &Table<u64, u64>) -> BTreeMap<u64, u64> {
    table.scan(0, |_| true).map(Result::unwrap).collect()
}

#[test]
fn a_table_its_replayed_changes_and_its_snapshots_all_agree_with_a_map() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut table = Table::new(0);
    let mut replayed = Table::new(0);
    let mut model = BTreeMap::new();
    for round in 0..12 {
        let frozen = table.clone();
        let then = model.clone();
        let start = random.u64(..40_000);
        for step in 0..5000 {
            let key = start + if round % 2 == 0 { step } else { random.u64(..5000) };
            if round % 4 == 2 || random.u8(..10) == 0 {
                table.remove(&key).unwrap();
                model.remove(&key);
            } else {
                table.put(key, step).unwrap();
                model.insert(key, step);
            }
            assert_eq!(table.get(&(key + 1)).unwrap().as_ref(), model.get(&(key + 1)));
            assert_eq!(
                table.before(&key).unwrap(),
                model.range(..key).next_back().map(|(k, v)| (*k, *v))
            );
        }
        for page in table.take_changes()() {
            replayed.apply(&page, TrackChanges::No).unwrap();
        }
        let mut loaded = Table::new(0);
        for page in table.pack() {
            loaded.adopt(page).unwrap();
        }
        assert!([&table, &replayed, &loaded].iter().all(|copy| contents(copy) == model));
        assert_eq!((table.rows(), loaded.rows()), (model.len() as u64, model.len() as u64));
        assert!(contents(&frozen) == then, "a copy does not see later changes");
    }
    assert!(table.pages.len() > CACHED_PAGES.get());
}

#[test]
fn dropping_a_range_leaves_exactly_the_other_rows() {
    let mut table = Table::new(0);
    for key in 0..40_000u64 {
        table.put(key, key).unwrap();
    }
    table.drop_range(1234..31_000).unwrap();
    let left: Vec<_> = (0..1234).chain(31_000..40_000).collect();
    assert!(contents(&table).into_keys().eq(left.iter().copied()));
    assert_eq!(table.rows(), left.len() as u64);
    assert_eq!(table.changes(), (left.len() as u64, 19 * left.len()));
}

#[test]
fn a_row_made_and_removed_between_commits_leaves_no_trace() {
    let mut table = Table::new(0);
    table.put(1u64, 1u64).unwrap();
    table.remove(&1).unwrap();
    assert_eq!(table.changes(), (0, 0));
}
