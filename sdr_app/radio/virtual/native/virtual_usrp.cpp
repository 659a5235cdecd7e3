// A UHD device module, so that the real libuhd, gr-uhd and pyuhd can run without a radio.
//
// Arguments: type=virtual_usrp, air=FOLDER, serial=NAME, model=(a real type), boards=N, and
// optionally gpsdo=0 for a radio without one, and UHD's own master_clock_rate, clock_source,
// time_source and num_send_frames. It answers no other type, and opens no socket.
#include <uhd/device.hpp>
#include <uhd/exception.hpp>
#include <uhd/property_tree.hpp>
#include <uhd/types/ranges.hpp>
#include <uhd/types/sensors.hpp>
#include <uhd/usrp/mboard_eeprom.hpp>
#include <uhd/usrp/subdev_spec.hpp>
#include <uhd/utils/static.hpp>

#include <map>

#include "usrp_gpio.hpp"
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
    bool runs_mpm; // It has a computer of its own, which reads the GPS and sets up the clocks.
    double link_bits_per_s, tx_buffer_samples;
};

const Names FOUR = {"A:0", "A:1", "B:0", "B:1"}, TWO = {"A:0", "B:0"};
const Names RX = {"RX2", "TX/RX"}, TX = {"TX/RX"};
const std::map<std::string, Model> MODELS = {
    {"n310", {{125e6, 122.88e6, 153.6e6}, FOUR, RX, TX, 75, 65, true, 10e9, 1 << 16}},
    {"n320", {{245.76e6, 200e6, 250e6}, TWO, RX, TX, 60, 60, true, 10e9, 1 << 17}},
    {"x410", {{245.76e6, 250e6}, FOUR, {"RX1", "TX/RX0"}, {"TX/RX0"}, 60, 60, true, 10e9, 1 << 16}},
    {"x310", {{200e6, 184.32e6}, TWO, RX, TX, 31.5, 31.5, false, 10e9, 1 << 17}},
    {"n210", {{100e6}, {"A:0"}, RX, TX, 31.5, 31.5, false, 1e9, 1 << 18}},
    {"b210", {{}, {"A:A", "A:B"}, RX, TX, 76, 89.8, false, 3.2e9, 1 << 13}},
};

// A GPS receiver, which finds its satellites some time after it is first switched on.
class Gps
{
public:
    explicit Gps(const air::Folder& folder) : _folder(folder) {}

    void switch_on(bool on)
    {
        if (!on)
            unlink(_folder.note_path("gps_on_since").c_str());
        else if (!on_since_ns())
            _folder.note("gps_on_since", std::to_string(air::now_ns()));
    }

    bool is_locked() const
    {
        const int64_t since_ns = on_since_ns(), wait_ns = _folder.fault_value("gps_lock_s", 0.3) * 1e9;
        return since_ns && air::now_ns() > since_ns + wait_ns && !_folder.has_fault("no_gps");
    }

private:
    // It is kept in a file, because the receiver stays on when the program ends.
    int64_t on_since_ns() const
    {
        int64_t since_ns = 0;
        std::ifstream(_folder.note_path("gps_on_since")) >> since_ns;
        return since_ns;
    }

    const air::Folder& _folder;
};

class Device : public uhd::device
{
public:
    explicit Device(const uhd::device_addr_t& args)
        : _name(args["model"])
        , _model(MODELS.at(_name))
        , _state(std::make_shared<State>(args["air"], args["serial"], args.cast<size_t>("boards", 1)))
        , _gps(_state->folder)
        , _gpio(_state->folder, args["serial"], _name == "b210" ? 3 : 100)
        , _has_gps(args.get("gpsdo", "1") == "1" || _state->folder.has_fault("gpsdo_fitted"))
        , _send_frames(args.cast<size_t>("num_send_frames", 16))
    {
        _state->link_bits_per_s = _model.link_bits_per_s;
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
            add_sources(root, args);
            add_time(root, board);
            add_sensors(root);
            if (board == 0 && _name != "n210")
                add_gpio(root);
            add_side(root, "rx", _state->rx, _model.rx_antennas, _model.rx_gain_db);
            add_side(root, "tx", _state->tx, _model.tx_antennas, _model.tx_gain_db);
        }
    }

    uhd::rx_streamer::sptr get_rx_stream(const uhd::stream_args_t& args) override
    {
        if (_state->folder.has_fault("no_stream"))
            throw uhd::runtime_error("the stream is in use");
        return std::make_shared<RxStreamer>(_state, enable(_rx_channels, args));
    }

    uhd::tx_streamer::sptr get_tx_stream(const uhd::stream_args_t& args) override
    {
        const size_t channels = enable(_tx_channels, args);
        // A B210's channels also share the USB transfers that are under way.
        const double in_transit = _name == "b210" ? _send_frames * 2040.0 / channels : 0;
        return std::make_shared<TxStreamer>(_state, channels, _model.tx_buffer_samples + in_transit);
    }

    bool recv_async_msg(uhd::async_metadata_t&, double timeout) override
    {
        air::sleep_until(air::now_ns() + timeout * 1e9);
        return false;
    }

private:
    size_t enable(size_t& enabled, const uhd::stream_args_t& args)
    {
        const bool was_mimo = std::max(_rx_channels, _tx_channels) == 2;
        enabled = std::max<size_t>(args.channels.size(), 1);
        if (_name == "b210" && _rx_channels + _tx_channels == 3)
            throw uhd::runtime_error("a B210 cannot stream two channels one way and one the other");
        if (_name == "b210" && enabled == 2 && !was_mimo)
            switch_clocking();
        return enabled;
    }

    // A B210's time is wrong from here on. If it was set on a pulse, UHD waits for the next pulse
    // and puts it right on the one after.
    void switch_clocking()
    {
        Timekeeper& clock = _state->clocks[0];
        const int64_t offset_ns = _state->offset_ns(), edge_ns = (air::now_ns() / SECOND + 1) * SECOND;
        clock.lose(200 * 1000);
        if (_set_on_pulse) {
            air::sleep_until(edge_ns);
            clock.set(edge_ns + SECOND, edge_ns + SECOND + offset_ns);
        }
    }

    void add_sources(const fs_path& root, const uhd::device_addr_t& args)
    {
        const Names sources = {"internal", "external", "gpsdo"};
        // A B210 and an N210 ignore these arguments.
        const auto at_opening = [&](const std::string& key) {
            return _model.runs_mpm || _name == "x310" ? args.get(key, "internal") : "internal";
        };
        add_choice(root / "time_source", sources).set(at_opening("time_source"));
        add_choice(root / "clock_source", sources)
            .add_coerced_subscriber([this, present = std::string()](const std::string& source) mutable {
                if (std::exchange(present, source) == source)
                    return;
                // An X410 holds its GPS in reset whenever another source is chosen.
                _gps.switch_on(_name != "x410" || source == "gpsdo");
                // These align their sample clocks to the pulse now, and not again.
                if (_model.runs_mpm && source == "gpsdo")
                    _state->folder.note("clocks_aligned", _gps.is_locked() ? "after lock" : "before lock");
            })
            .set(at_opening("clock_source"));
    }

    uhd::property<std::string>& add_choice(const fs_path& path, const Names& options)
    {
        _tree->create<Names>(path / "options").set(options);
        return _tree->create<std::string>(path / "value")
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
        Timekeeper* clock = &_state->clocks[board];
        const air::Folder* folder = &_state->folder;
        const bool is_last = board + 1 == _state->clocks.size();
        _tree->create<uhd::time_spec_t>(root / "time/cmd").set(0.0);
        _tree->create<uhd::time_spec_t>(root / "time/now")
            .set_publisher([=] {
                _gpio.drain();
                return from_ns(air::now_ns() + clock->offset_at(air::now_ns()));
            })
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
                _set_on_pulse = true;
            });
    }

    void add_gpio(const fs_path& root)
    {
        // UHD keeps these two as a word for each pin, and the outputs as one number.
        const auto add_words = [&](const char* name, const char* off, std::string on, std::atomic<uint32_t>& bits) {
            _tree->create<std::vector<std::string>>(root / "gpio/FP0" / name)
                .set(std::vector<std::string>(_name == "b210" ? 8 : 12, off))
                .add_coerced_subscriber([on, &bits](const std::vector<std::string>& words) {
                    uint32_t value = 0;
                    for (size_t pin = 0; pin < words.size(); pin++)
                        value |= uint32_t(words[pin] == on) << pin;
                    bits = value;
                });
        };
        // Its word for a CTRL bit of 1 is "GPIO", although that bit gives the pin to the ATR.
        add_words("CTRL", "ATR", "GPIO", _gpio.automatic);
        add_words("DDR", "INPUT", "OUTPUT", _gpio.outputs);
        _tree->create<uint32_t>(root / "gpio/FP0/OUT").set(0).add_coerced_subscriber([this, root](uint32_t value) {
            const int64_t command_ns = to_ns(_tree->access<uhd::time_spec_t>(root / "time/cmd").get());
            _gpio.write(value, command_ns ? command_ns - _state->offset_ns() : 0);
        });
    }

    void add_sensors(const fs_path& root)
    {
        const air::Folder* folder = &_state->folder;
        const bool waits = _model.runs_mpm;
        _tree->create<sensor_value_t>(root / "sensors/ref_locked").set_publisher([=] {
            // An X410 remembers any loss until it is opened again.
            _lost_reference = folder->has_fault("no_ref") || (_lost_reference && _name == "x410");
            return sensor_value_t("ref_locked", !_lost_reference, "locked", "unlocked");
        });
        if (!_has_gps)
            return;
        _tree->create<sensor_value_t>(root / "sensors/gps_locked").set_publisher([=] {
            return sensor_value_t("gps_locked", _gps.is_locked(), "locked", "unlocked");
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
                    note_tuning(to_ns(_tree->access<uhd::time_spec_t>(root / "time/cmd").get()));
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

    // A timed command that comes late is carried out at once, with no error.
    void note_tuning(int64_t command_ns)
    {
        const air::Folder& folder = _state->folder;
        air::sleep_until(air::now_ns() + int64_t(folder.fault_value("tuning_s", 0) * 1e9));
        if (command_ns == 0)
            folder.note("untimed_tuning");
        else
            folder.note("timed_tuning", air::now_ns() + _state->offset_ns() < command_ns ? "in time" : "late");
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

    const std::string _name;
    const Model& _model;
    std::shared_ptr<State> _state;
    Gps _gps;
    GpioQueue _gpio;
    const bool _has_gps;
    const size_t _send_frames;
    size_t _rx_channels = 0, _tx_channels = 0;
    bool _set_on_pulse = false, _lost_reference = false;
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
