/* A port's control calls. */
#include "shim.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <rte_eth_vhost.h>
#include <rte_ethdev.h>
#include <rte_thash.h>

#define RSS_TCP (RTE_ETH_RSS_NONFRAG_IPV4_TCP | RTE_ETH_RSS_NONFRAG_IPV6_TCP)
#define RSS_UDP (RTE_ETH_RSS_NONFRAG_IPV4_UDP | RTE_ETH_RSS_NONFRAG_IPV6_UDP)

/* Each of freshet's offloads is all of `rx` and `tx`, with whatever there is of `rx_also`. */
static const struct {
	uint32_t flag;
	uint64_t rx, tx, rx_also;
} OFFLOADS[] = {
	/* Some drivers have one switch for all three checksums. */
	{FR_OFFLOAD_RX_CHECKSUM, RTE_ETH_RX_OFFLOAD_TCP_CKSUM, 0, RTE_ETH_RX_OFFLOAD_CHECKSUM},
	{FR_OFFLOAD_VLAN_FILTER, RTE_ETH_RX_OFFLOAD_VLAN_FILTER, 0, 0},
	{FR_OFFLOAD_TX_CHECKSUM, 0, RTE_ETH_TX_OFFLOAD_TCP_CKSUM, 0},
	{FR_OFFLOAD_IP_CHECKSUM, 0, RTE_ETH_TX_OFFLOAD_IPV4_CKSUM, 0},
	{FR_OFFLOAD_TSO, 0, RTE_ETH_TX_OFFLOAD_TCP_TSO, 0},
	{FR_OFFLOAD_CHAINS, 0, RTE_ETH_TX_OFFLOAD_MULTI_SEGS, 0},
	{FR_OFFLOAD_FAST_FREE, 0, RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE, 0},
};

int fr_port_get_info(uint16_t port, struct fr_port_info *out)
{
	struct rte_eth_dev_info info;
	int status = rte_eth_dev_info_get(port, &info);

	if (status < 0)
		return status;
	/* As ethdev reckons: a driver's own MTU holds whatever it counts as framing. gve counts no CRC. */
	bool has_mtu = info.max_mtu != UINT16_MAX && info.max_rx_pktlen > info.max_mtu;
	uint32_t longest = has_mtu ? info.max_mtu
				   : info.max_rx_pktlen - RTE_ETHER_HDR_LEN - RTE_ETHER_CRC_LEN;
	snprintf((char *)out->driver, sizeof(out->driver), "%s",
		 info.driver_name == NULL ? "" : info.driver_name);
	out->max_queues = RTE_MIN(info.max_rx_queues, info.max_tx_queues);
	out->max_mtu = RTE_MIN((uint32_t)info.max_mtu, longest);
	out->max_chain = info.tx_desc_lim.nb_seg_max == 0 ? UINT16_MAX : info.tx_desc_lim.nb_seg_max;
	out->socket = rte_eth_dev_socket_id(port);
	out->interface = info.if_index;
	out->offloads = (info.flow_type_rss_offloads & RSS_TCP) != 0 ? FR_OFFLOAD_RSS : 0;
	for (size_t i = 0; i < RTE_DIM(OFFLOADS); i++) {
		if ((OFFLOADS[i].rx & ~info.rx_offload_capa) == 0 &&
		    (OFFLOADS[i].tx & ~info.tx_offload_capa) == 0)
			out->offloads |= OFFLOADS[i].flag;
	}
	return 0;
}

int fr_port_configure(uint16_t port, struct fr_port_config *config)
{
	struct rte_eth_conf conf = {.rxmode.mtu = config->mtu};
	struct rte_eth_dev_info info;
	int status = rte_eth_dev_info_get(port, &info);

	if (status < 0)
		return status;
	for (size_t i = 0; i < RTE_DIM(OFFLOADS); i++) {
		if ((config->offloads & OFFLOADS[i].flag) == 0)
			continue;
		conf.rxmode.offloads |= OFFLOADS[i].rx | (OFFLOADS[i].rx_also & info.rx_offload_capa);
		conf.txmode.offloads |= OFFLOADS[i].tx;
	}
	if (config->offloads & FR_OFFLOAD_RSS) {
		conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
		conf.rx_adv_conf.rss_conf.rss_hf = info.flow_type_rss_offloads & (RSS_TCP | RSS_UDP);
	}
	status = rte_eth_dev_configure(port, config->queues, config->queues, &conf);
	if (status < 0)
		return status;
	return rte_eth_dev_adjust_nb_rx_tx_desc(port, &config->rx_descriptors,
						&config->tx_descriptors);
}

int fr_port_setup_queue(uint16_t port, uint16_t queue, const struct fr_port_config *config,
			struct rte_mempool *pool)
{
	/* The rings go where there was memory for the pool. */
	int socket = pool->socket_id;
	int status = rte_eth_rx_queue_setup(port, queue, config->rx_descriptors, socket, NULL, pool);

	if (status < 0)
		return status;
	return rte_eth_tx_queue_setup(port, queue, config->tx_descriptors, socket, NULL);
}

int fr_port_start(uint16_t port)
{
	return rte_eth_dev_start(port);
}

int fr_port_set_mtu(uint16_t port, uint16_t mtu)
{
	return rte_eth_dev_set_mtu(port, mtu);
}

int fr_port_accept_multicast(uint16_t port)
{
	return rte_eth_allmulticast_enable(port);
}

int fr_port_join_groups(uint16_t port, const uint8_t *groups, uint32_t count)
{
	/* A copy has the alignment that drivers count on. */
	struct rte_ether_addr *list = calloc(count, sizeof(*list));
	int status = -ENOMEM;

	if (list != NULL) {
		memcpy(list, groups, count * sizeof(*list));
		status = rte_eth_dev_set_mc_addr_list(port, list, count);
	}
	free(list);
	return status;
}

int fr_port_accept_vlan(uint16_t port, uint16_t vlan)
{
	return rte_eth_dev_vlan_filter(port, vlan, 1);
}

int fr_port_set_promiscuous(uint16_t port, bool is_on)
{
	int was_on = rte_eth_promiscuous_get(port);
	int status = is_on ? rte_eth_promiscuous_enable(port) : rte_eth_promiscuous_disable(port);

	return status < 0 ? status : was_on;
}

int fr_port_get_pause(uint16_t port, struct fr_pause *pause)
{
	struct rte_eth_fc_conf conf = {0};
	int status = rte_eth_dev_flow_ctrl_get(port, &conf);

	pause->rx = conf.mode == RTE_ETH_FC_RX_PAUSE || conf.mode == RTE_ETH_FC_FULL;
	pause->tx = conf.mode == RTE_ETH_FC_TX_PAUSE || conf.mode == RTE_ETH_FC_FULL;
	pause->autoneg = conf.autoneg;
	return status;
}

int fr_port_set_pause(uint16_t port, const struct fr_pause *pause)
{
	/* The watermarks stay as the driver has them. */
	struct rte_eth_fc_conf conf = {0};
	int status = rte_eth_dev_flow_ctrl_get(port, &conf);

	if (status < 0)
		return status;
	if (pause->rx)
		conf.mode = pause->tx ? RTE_ETH_FC_FULL : RTE_ETH_FC_RX_PAUSE;
	else
		conf.mode = pause->tx ? RTE_ETH_FC_TX_PAUSE : RTE_ETH_FC_NONE;
	conf.autoneg = pause->autoneg;
	return rte_eth_dev_flow_ctrl_set(port, &conf);
}

void fr_port_close(uint16_t port)
{
	if (rte_eth_dev_stop(port) == 0)
		rte_eth_dev_close(port);
}

int fr_port_get_mac(uint16_t port, uint8_t mac[6])
{
	struct rte_ether_addr address;
	int status = rte_eth_macaddr_get(port, &address);

	if (status == 0)
		memcpy(mac, &address, RTE_ETHER_ADDR_LEN);
	return status;
}

int fr_port_get_rss_key(uint16_t port, uint8_t key[FR_RSS_KEY_MAX])
{
	struct rte_eth_dev_info info;
	int status = rte_eth_dev_info_get(port, &info);

	if (status < 0)
		return status;
	if (info.hash_key_size == 0 || info.hash_key_size > FR_RSS_KEY_MAX)
		return -ENOTSUP;

	struct rte_eth_rss_conf conf = {.rss_key = key, .rss_key_len = info.hash_key_size};
	status = rte_eth_dev_rss_hash_conf_get(port, &conf);
	return status < 0 ? status : info.hash_key_size;
}

int fr_port_get_rss_table(uint16_t port, uint16_t table[FR_RSS_TABLE_MAX])
{
	struct rte_eth_rss_reta_entry64 groups[FR_RSS_TABLE_MAX / RTE_ETH_RETA_GROUP_SIZE] = {0};
	struct rte_eth_dev_info info;
	int status = rte_eth_dev_info_get(port, &info);

	if (status < 0)
		return status;
	if (info.reta_size == 0 || info.reta_size > FR_RSS_TABLE_MAX)
		return -ENOTSUP;
	for (size_t group = 0; group < RTE_DIM(groups); group++)
		groups[group].mask = UINT64_MAX;
	status = rte_eth_dev_rss_reta_query(port, groups, info.reta_size);
	if (status < 0)
		return status;
	for (uint16_t i = 0; i < info.reta_size; i++)
		table[i] = groups[i / RTE_ETH_RETA_GROUP_SIZE].reta[i % RTE_ETH_RETA_GROUP_SIZE];
	return info.reta_size;
}

uint32_t fr_soft_rss(uint32_t *input, uint32_t words, const uint32_t *key)
{
	return rte_softrss(input, words, (const uint8_t *)key);
}

int fr_port_get_losses(uint16_t port, struct fr_port_losses *losses)
{
	struct rte_eth_stats stats;
	int status = rte_eth_stats_get(port, &stats);

	if (status != 0)
		return -EIO;
	losses->receive = stats.imissed + stats.ierrors;
	losses->transmit = stats.oerrors;
	return 0;
}

int fr_port_get_counters(uint16_t port, struct fr_counter *counters, uint32_t room)
{
	int count = rte_eth_xstats_get_names(port, NULL, 0);

	if (count <= 0 || (uint32_t)count > room)
		return count;

	struct rte_eth_xstat_name *names = calloc(count, sizeof(*names));
	struct rte_eth_xstat *values = calloc(count, sizeof(*values));
	bool is_read = names != NULL && values != NULL &&
		       rte_eth_xstats_get_names(port, names, count) == count &&
		       rte_eth_xstats_get(port, values, count) == count;
	for (int i = 0; is_read && i < count; i++) {
		snprintf((char *)counters[i].name, sizeof(counters[i].name), "%s", names[i].name);
		counters[i].value = values[i].value;
	}
	free(names);
	free(values);
	return is_read ? count : -EIO;
}

bool fr_port_get_link(uint16_t port, uint32_t *megabits)
{
	struct rte_eth_link link;

	if (rte_eth_link_get_nowait(port, &link) != 0 || link.link_status != RTE_ETH_LINK_UP)
		return false;
	*megabits = link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
	return true;
}

uint16_t fr_vhost_enabled_queues(uint16_t port)
{
	struct rte_eth_vhost_queue_event event;
	uint16_t queues = 0;

	while (rte_eth_vhost_get_queue_event(port, &event) == 0) {
		if (event.enable && event.queue_id >= queues)
			queues = event.queue_id + 1;
	}
	return queues;
}
