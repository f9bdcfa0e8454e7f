//! Keeps the VMs in step with the configuration's entries, at the start and after a reload.

use super::{Inventory, Slot, claims};
use crate::vm::RECONFIGURED;

impl Slot {
    fn is_listed(&self) -> bool {
        self.entry.is_some() && !self.registered
    }
}

impl Inventory {
    /// Takes up the host's new settings. A VM whose entry still names the same devices goes on
    /// in the same run, with no gap.
    pub(crate) fn reconfigure(&mut self) {
        let config = self.host.config();
        self.spent.retain(|entry| config.vms.contains(entry));
        let ids: Vec<String> = self.slots.keys().cloned().collect();
        for id in ids {
            let entry = config.vms.iter().find(|entry| entry.id == id);
            let wanted = entry.map(claims).unwrap_or_default();
            let contested = self
                .slots
                .iter()
                .any(|(other, slot)| *other != id && !slot.claims.is_disjoint(&wanted));
            let Some(slot) = self.slots.get_mut(&id).filter(|slot| !slot.is_stopping()) else {
                continue;
            };
            let stays = match (entry, &slot.entry) {
                (Some(new), Some(old)) => !contested && !slot.registered && new.continues(old),
                (Some(new), None) => !contested && new.run_id.is_none() && new.spec_hash.is_none(),
                (None, Some(_)) => slot.registered,
                (None, None) => slot.found.iter().all(|found| config.discovery.takes(&found.id)),
            };
            if !stays {
                slot.stop(RECONFIGURED);
                continue;
            }
            slot.entry = entry.cloned().or(slot.entry.take());
            // This wakes its task even if only the host's settings have changed.
            slot.orders.send_modify(|orders| orders.listed = slot.is_listed());
            self.update(&id);
        }
        self.open_entries();
        self.place_waiting(None);
    }

    /// Opens each entry that has no VM. Whichever VM holds its devices is closed first.
    pub(super) fn open_entries(&mut self) {
        for entry in &self.host.config().vms {
            if self.slots.contains_key(&entry.id) || self.spent.contains(entry) {
                continue;
            }
            let wanted = claims(entry);
            // Two entries may name one device by two paths, and must not close each other in turn.
            let yields = |slot: &&Slot| !slot.is_listed() || slot.is_stopping();
            let holders = self.slots.values().filter(|slot| !slot.claims.is_disjoint(&wanted));
            if holders.filter(yields).map(|slot| slot.stop(RECONFIGURED)).count() == 0 {
                self.open(entry.id.clone(), Some(entry.clone()), false, None);
            }
        }
    }
}
