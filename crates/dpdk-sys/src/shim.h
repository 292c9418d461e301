/*
 * All that freshet uses of DPDK. This header includes none of DPDK's, so the bindings are the same
 * for every release. A function that returns int gives a negative errno when it fails.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct rte_mbuf;
struct rte_mempool;
struct rte_ring;

#define FR_HEADROOM 128
#define FR_RSS_KEY_MAX 128
#define FR_RSS_TABLE_MAX 4096

/* Values of ol_flags that describe a received frame's TCP checksum. */
#define FR_RX_CHECKSUM_MASK 0x108
#define FR_RX_CHECKSUM_GOOD 0x100
#define FR_RX_CHECKSUM_PARTIAL 0x108

/* The flags that leave a TCP checksum to the NIC, as the high half of ol_flags. */
#define FR_TX_CHECKSUM_V4 0x900000
#define FR_TX_CHECKSUM_V6 0x1100000
/* Where tx_offload has the lengths of the IP and the TCP header. The link header's comes first. */
#define FR_TX_IP_LEN_SHIFT 7
#define FR_TX_TCP_LEN_SHIFT 16

/* What a device can do, or is asked to. */
#define FR_OFFLOAD_RX_CHECKSUM 0x01
#define FR_OFFLOAD_TX_CHECKSUM 0x02
#define FR_OFFLOAD_TSO 0x04
#define FR_OFFLOAD_FAST_FREE 0x08
/* It hashes TCP's addresses and ports. */
#define FR_OFFLOAD_RSS 0x10
/* It sends frames of several mbufs. */
#define FR_OFFLOAD_CHAINS 0x20
#define FR_OFFLOAD_IP_CHECKSUM 0x40
#define FR_OFFLOAD_VLAN_FILTER 0x80

/* The start of struct rte_mbuf. shim.c asserts the place and size of every field in use. */
struct fr_mbuf_head {
	uint8_t *buf_addr;
	uint8_t unused_0[8];
	uint16_t data_off;
	uint8_t unused_1[2];
	uint16_t nb_segs;
	uint8_t unused_2[2];
	uint64_t ol_flags;
	uint8_t unused_3[4];
	uint32_t pkt_len;
	uint16_t data_len;
	uint8_t unused_4[12];
	uint16_t buf_len;
	uint8_t unused_5[16];
	uint64_t tx_offload;
};

enum fr_pool_layout {
	/* Each buffer is contiguous for a device that reads it by DMA. */
	FR_POOL_DMA,
	/* Back to back across page boundaries, which spreads buffers over the cache's sets. */
	FR_POOL_PACKED,
	/* One buffer fills each 4 KiB page, as an AF_XDP umem needs. The room asked for is ignored. */
	FR_POOL_PAGED,
};

struct fr_port_info {
	uint8_t driver[32];
	uint16_t max_queues;
	uint16_t max_mtu;
	/* The most mbufs in a frame for TSO. */
	uint16_t max_chain;
	uint32_t offloads;
	/* The NUMA node, or -1. */
	int socket;
	/* The kernel's interface, where the driver shares the NIC with it. Otherwise zero. */
	uint32_t interface;
};

struct fr_port_config {
	uint16_t queues;
	uint16_t mtu;
	uint16_t rx_descriptors;
	uint16_t tx_descriptors;
	uint32_t offloads;
};

/* IEEE 802.3x flow control. */
struct fr_pause {
	/* It stops sending when the peer asks. */
	bool rx;
	/* It asks the peer to stop. */
	bool tx;
	bool autoneg;
};

/* One of a driver's own counters. */
struct fr_counter {
	uint8_t name[64];
	uint64_t value;
};

struct fr_port_losses {
	uint64_t receive;
	uint64_t transmit;
};

/* One receive queue. */
struct fr_rx {
	uint16_t port;
	uint16_t queue;
	/* The flags that `checksum` replaces on every frame: none where the NIC's word is taken. */
	uint64_t replaced;
	uint64_t checksum;
	/* Counts frames whose checksum the NIC vouched for. */
	uint64_t vouched;
	/* Counts frames that were discarded because they fit no single buffer. */
	uint64_t discarded;
};

/* One transmit queue. Its counts are of packets on the wire. */
struct fr_tx {
	uint16_t port;
	uint16_t queue;
	uint32_t offloads;
	uint64_t checksummed;
	uint64_t segmented;
	/* In frames for TSO that the driver would not take. Those are dropped. */
	uint64_t refused;
};

int fr_eal_init(int argc, char **argv);
/* Sends DPDK's log to standard error, or nowhere. Flushes C's streams. One thread at a time. */
void fr_log_show(bool show);
/* Gives the calling thread an lcore id, and with it a cache in every pool. */
int fr_thread_register(void);
void fr_thread_unregister(void);

/* `room` includes the headroom. */
int fr_pool_create(const char *name, uint32_t count, uint32_t cache, uint16_t room,
		   enum fr_pool_layout layout, int socket, struct rte_mempool **pool);
/* Takes up to `count` mbufs, with stale lengths and flags, and returns how many. */
uint32_t fr_pool_take(struct rte_mempool *pool, struct rte_mbuf **mbufs, uint32_t count);
/* How many mbufs are out of their pools, in the whole process. */
uint64_t fr_pools_lent(void);
/* Gives every mbuf of a new pool the same buffer: a copy of `bytes` that devices can read. */
int fr_pool_share_buffer(struct rte_mempool *pool, const uint8_t *bytes, uint16_t len);
void fr_mbuf_set_next(struct rte_mbuf *mbuf, struct rte_mbuf *next);
/* Makes a frame whose checksum is left to the NIC the first segment of a frame for TSO. Returns its
 * payload's length. */
uint16_t fr_mbuf_begin_tso(struct rte_mbuf *mbuf);
uint32_t fr_mbuf_segments(const struct rte_mbuf *mbuf);
/* Returns unshared mbufs, and any that are chained to them, to their pools. */
void fr_mbufs_free(struct rte_mbuf *const *mbufs, uint32_t count);

int fr_device_probe(const char *devargs);
/* A ring for one producer and one consumer. */
int fr_ring_create(const char *name, uint32_t slots, struct rte_ring **ring);
/* Both return a port id. */
int fr_port_of_device(const char *name);
int fr_port_from_rings(const char *name, struct rte_ring *const *rx, struct rte_ring *const *tx,
		       uint16_t queues);

int fr_port_get_info(uint16_t port, struct fr_port_info *info);
/* Also fits the numbers of descriptors to the device's limits. */
int fr_port_configure(uint16_t port, struct fr_port_config *config);
int fr_port_setup_queue(uint16_t port, uint16_t queue, const struct fr_port_config *config,
			struct rte_mempool *pool);
int fr_port_start(uint16_t port);
int fr_port_set_mtu(uint16_t port, uint16_t mtu);
int fr_port_accept_multicast(uint16_t port);
/* `groups` holds `count` MAC addresses, which replace any that were joined before. */
int fr_port_join_groups(uint16_t port, const uint8_t *groups, uint32_t count);
int fr_port_accept_vlan(uint16_t port, uint16_t vlan);
/* Returns whether it was on before. */
int fr_port_set_promiscuous(uint16_t port, bool is_on);
int fr_port_get_pause(uint16_t port, struct fr_pause *pause);
int fr_port_set_pause(uint16_t port, const struct fr_pause *pause);
void fr_port_close(uint16_t port);
int fr_port_get_mac(uint16_t port, uint8_t mac[6]);
/* The key and table that the device says it uses. Both return a length. */
int fr_port_get_rss_key(uint16_t port, uint8_t key[FR_RSS_KEY_MAX]);
int fr_port_get_rss_table(uint16_t port, uint16_t table[FR_RSS_TABLE_MAX]);
/* DPDK's Toeplitz hash, of words in host order. The key's bytes are a word longer. */
uint32_t fr_soft_rss(uint32_t *input, uint32_t words, const uint32_t *key);
int fr_port_get_losses(uint16_t port, struct fr_port_losses *losses);
/* Returns how many there are, and writes them only if there is room. */
int fr_port_get_counters(uint16_t port, struct fr_counter *counters, uint32_t room);
/* Whether the link is up. Its speed is zero if unknown. */
bool fr_port_get_link(uint16_t port, uint32_t *megabits);
/* One more than the highest queue that a vhost port's peer has enabled since the last call. */
uint16_t fr_vhost_enabled_queues(uint16_t port);

/* Every mbuf received is unchained and unshared, and owns its buffer. */
uint16_t fr_receive(struct fr_rx *rx, struct rte_mbuf **mbufs, uint16_t count);
/* Returns how many mbufs it took. */
uint16_t fr_transmit(struct fr_tx *tx, struct rte_mbuf **mbufs, uint16_t count);
