// A UHD device module, so that the real libuhd, gr-uhd and pyuhd can run without a radio.
//
// Arguments: type=virtual_usrp, air=FOLDER, serial=NAME, model=(a real type), boards=N, and
// optionally master_clock_rate. It answers no other type, and opens no socket.
#include <uhd/device.hpp>
#include <uhd/exception.hpp>
#include <uhd/property_tree.hpp>
#include <uhd/types/ranges.hpp>
#include <uhd/types/sensors.hpp>
#include <uhd/usrp/mboard_eeprom.hpp>
#include <uhd/usrp/subdev_spec.hpp>
#include <uhd/utils/static.hpp>

#include <map>

#include "usrp_streams.hpp"

namespace virtual_usrp {
namespace {

using Names = std::vector<std::string>;
using uhd::fs_path;
using uhd::meta_range_t;
using uhd::sensor_value_t;

struct Model
{
    std::vector<double> master_clocks_hz; // the default first; empty if any rate will do
    Names frontends, rx_antennas, tx_antennas;
    double rx_gain_db, tx_gain_db;
    bool waits_for_gps_second;
};

const Names FOUR = {"A:0", "A:1", "B:0", "B:1"}, TWO = {"A:0", "B:0"};
const Names RX = {"RX2", "TX/RX"}, TX = {"TX/RX"};
const std::map<std::string, Model> MODELS = {
    {"n310", {{125e6, 122.88e6, 153.6e6}, FOUR, RX, TX, 75, 65, true}},
    {"n320", {{245.76e6, 200e6, 250e6}, TWO, RX, TX, 60, 60, true}},
    {"x410", {{245.76e6, 250e6}, FOUR, {"RX1", "TX/RX0"}, {"TX/RX0"}, 60, 60, true}},
    {"x310", {{200e6, 184.32e6}, TWO, RX, TX, 31.5, 31.5, false}},
    {"n210", {{100e6}, {"A:0"}, RX, TX, 31.5, 31.5, false}},
    {"b210", {{}, {"A:A", "A:B"}, RX, TX, 76, 89.8, false}},
};

class Device : public uhd::device
{
public:
    explicit Device(const uhd::device_addr_t& args)
        : _model(MODELS.at(args["model"]))
        , _state(std::make_shared<State>(args["air"], args["serial"], args.cast<size_t>("boards", 1)))
    {
        const auto& clocks = _model.master_clocks_hz;
        _master_hz = clocks.empty() ? 32e6 : clocks[0];
        if (!_state->folder.has_fault("wrong_clock"))
            _master_hz = args.cast<double>("master_clock_rate", _master_hz);
        if (!clocks.empty() && !std::count(clocks.begin(), clocks.end(), _master_hz))
            throw uhd::value_error("unsupported master clock rate");
        _type = USRP;
        _tree = uhd::property_tree::make();
        _tree->create<std::string>("/name").set("Virtual USRP");
        for (size_t board = 0; board < _state->clocks.size(); board++) {
            const fs_path root = fs_path("/mboards") / board;
            uhd::usrp::mboard_eeprom_t eeprom;
            eeprom["serial"] = "virtual-" + args["serial"] + std::to_string(board);
            _tree->create<uhd::usrp::mboard_eeprom_t>(root / "eeprom").set(eeprom);
            _tree->create<std::string>(root / "name").set("virtual " + args["model"]);
            _tree->create<double>(root / "tick_rate").set(_master_hz);
            add_time(root, board);
            add_sensors(root);
            add_side(root, "rx", _state->rx, _model.rx_antennas, _model.rx_gain_db);
            add_side(root, "tx", _state->tx, _model.tx_antennas, _model.tx_gain_db);
        }
    }

    uhd::rx_streamer::sptr get_rx_stream(const uhd::stream_args_t& args) override
    {
        if (_state->folder.has_fault("no_stream"))
            throw uhd::runtime_error("the stream is in use");
        return std::make_shared<RxStreamer>(_state, std::max<size_t>(args.channels.size(), 1));
    }

    uhd::tx_streamer::sptr get_tx_stream(const uhd::stream_args_t& args) override
    {
        return std::make_shared<TxStreamer>(_state, std::max<size_t>(args.channels.size(), 1));
    }

    bool recv_async_msg(uhd::async_metadata_t&, double timeout) override
    {
        air::sleep_until(air::now_ns() + timeout * 1e9);
        return false;
    }

private:
    void add_choice(const fs_path& path, const Names& options)
    {
        _tree->create<Names>(path / "options").set(options);
        _tree->create<std::string>(path / "value")
            .set_coercer([options](const std::string& choice) {
                if (!std::count(options.begin(), options.end(), choice))
                    throw uhd::value_error("no such option: " + choice);
                return choice;
            })
            .set(options[0]);
    }

    uhd::property<double>& add_number(const fs_path& path, meta_range_t range)
    {
        _tree->create<meta_range_t>(path / "range").set(range);
        return _tree->create<double>(path / "value").set_coercer([range](double value) {
            return range.clip(value, true);
        });
    }

    void add_time(const fs_path& root, size_t board)
    {
        add_choice(root / "clock_source", {"internal", "external", "gpsdo"});
        add_choice(root / "time_source", {"internal", "external", "gpsdo"});
        Timekeeper* clock = &_state->clocks[board];
        const air::Folder* folder = &_state->folder;
        const bool is_last = board + 1 == _state->clocks.size();
        _tree->create<uhd::time_spec_t>(root / "time/cmd").set(0.0);
        _tree->create<uhd::time_spec_t>(root / "time/now")
            .set_publisher([=] { return from_ns(air::now_ns() + clock->offset_at(air::now_ns())); })
            .add_coerced_subscriber([=](auto time) { clock->set(air::now_ns(), to_ns(time)); });
        _tree->create<uhd::time_spec_t>(root / "time/pps")
            .set_publisher([=] {
                const int64_t edge = air::now_ns() / SECOND * SECOND;
                return from_ns(folder->has_fault("no_pps") ? 0 : edge + clock->offset_at(edge));
            })
            .add_coerced_subscriber([=](auto time) {
                // As when a board gets the command just after the edge that it was meant for.
                const bool misses = is_last
                    && (folder->has_fault("always_second_off") || folder->take_fault("second_off"));
                clock->set((air::now_ns() / SECOND + 1) * SECOND, to_ns(time) - misses * SECOND);
            });
    }

    void add_sensors(const fs_path& root)
    {
        const air::Folder* folder = &_state->folder;
        const bool waits = _model.waits_for_gps_second;
        for (const auto& [name, fault] : {std::pair{"gps_locked", "no_gps"}, {"ref_locked", "no_ref"}})
            _tree->create<sensor_value_t>(root / "sensors" / name)
                .set_publisher([folder, name = name, fault = fault] {
                    return sensor_value_t(name, !folder->has_fault(fault), "locked", "unlocked");
                });
        _tree->create<sensor_value_t>(root / "sensors/gps_time").set_publisher([=] {
            // The receiver announces each second a little after it has begun.
            const int64_t second = air::now_ns() / SECOND + waits;
            air::sleep_until(second * SECOND + 100 * MILLISECOND);
            return sensor_value_t("GPS epoch time", int(second - folder->has_fault("stale_gps")), "seconds");
        });
        _tree->create<sensor_value_t>(root / "sensors/gps_gpgga")
            .set(sensor_value_t(
                "GPS_GPGGA", "$GPGGA,120000.00,0000.0600,N,00000.1200,W,1,08,0.9,12.5,M,0.0,M,,*7F", ""));
    }

    void add_side(const fs_path& root, const std::string& xx, Side& side, const Names& antennas, double max_db)
    {
        std::string all;
        size_t dsp = 0;
        for (const std::string& frontend : _model.frontends) {
            all += frontend + " ";
            add_dsp(root / (xx + "_dsps") / dsp++, side);
            const std::string slot = frontend.substr(0, 1);
            if (!_tree->exists(root / (xx + "_codecs") / slot))
                _tree->create<int>(root / (xx + "_codecs") / slot / "gains");
            const fs_path path = root / "dboards" / slot / (xx + "_frontends") / frontend.substr(2);
            _tree->create<std::string>(path / "name").set("virtual front end");
            _tree->create<std::string>(path / "connection").set("IQ");
            _tree->create<bool>(path / "use_lo_offset").set(false);
            _tree->create<sensor_value_t>(path / "sensors/lo_locked")
                .set(sensor_value_t("LO", true, "locked", "unlocked"));
            add_choice(path / "antenna", antennas);
            add_number(path / "bandwidth", {2e5, 56e6}).set(56e6);
            add_number(path / "freq", {70e6, 6e9})
                .set(1e9)
                .add_coerced_subscriber([this, root, &side](double hz) {
                    side.lo_hz = hz;
                    if (to_ns(_tree->access<uhd::time_spec_t>(root / "time/cmd").get()) == 0)
                        _state->folder.note("untimed_tuning");
                });
            // Path gains in channel.txt are those at the highest gain.
            add_number(path / "gains/all", {0, max_db, 0.5})
                .add_coerced_subscriber([&side, max_db](double db) {
                    side.gain = std::pow(10, (db - max_db) / 20);
                })
                .set(0);
        }
        const Names known = _model.frontends;
        _tree->create<uhd::usrp::subdev_spec_t>(root / (xx + "_subdev_spec"))
            .add_coerced_subscriber([known](const auto& spec) {
                for (const auto& pair : spec)
                    if (!std::count(known.begin(), known.end(), pair.db_name + ":" + pair.sd_name))
                        throw uhd::value_error("no such subdevice: " + spec.to_string());
            })
            .set(uhd::usrp::subdev_spec_t(all));
    }

    void add_dsp(const fs_path& path, Side& side)
    {
        const double master_hz = _master_hz;
        _tree->create<meta_range_t>(path / "rate/range").set({master_hz / 512, master_hz});
        _tree->create<double>(path / "rate/value")
            .set_coercer([=](double hz) { return master_hz / std::max(std::round(master_hz / hz), 1.0); })
            .add_coerced_subscriber([&side](double hz) { side.rate_hz = hz; })
            .set(1e6);
        add_number(path / "freq", {-master_hz / 2, master_hz / 2})
            .add_coerced_subscriber([&side](double hz) { side.mixer_hz = hz; })
            .set(0);
    }

    const Model& _model;
    std::shared_ptr<State> _state;
    double _master_hz;
};

uhd::device_addrs_t find(const uhd::device_addr_t& hint)
{
    return hint.get("type", "") == "virtual_usrp" ? uhd::device_addrs_t{hint} : uhd::device_addrs_t{};
}

uhd::device::sptr make(const uhd::device_addr_t& args)
{
    return std::make_shared<Device>(args);
}

} // namespace
} // namespace virtual_usrp

UHD_STATIC_BLOCK(register_virtual_usrp)
{
    uhd::device::register_device(&virtual_usrp::find, &virtual_usrp::make, uhd::device::USRP);
}
